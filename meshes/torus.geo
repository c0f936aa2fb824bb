// A torus about the z axis, with major radius 2.5 and minor radius 1.
SetFactory("OpenCASCADE");
Torus(1) = {0, 0, 0, 2.5, 1};
Physical Volume("plasma") = {1};
Physical Surface("vessel") = Boundary{ Volume{1}; };
Mesh.MeshSizeMin = 0.75;
Mesh.MeshSizeMax = 0.75;
Mesh.ElementOrder = 2;
Mesh.HighOrderOptimize = 2;
