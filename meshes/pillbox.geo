// A pillbox cavity, 5 cm in radius and 4 cm high, in metres.
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 0.04, 0.05};
Physical Volume("cavity") = {1};
Physical Surface("wall") = Boundary{ Volume{1}; };
Mesh.MeshSizeMin = 0.02;
Mesh.MeshSizeMax = 0.02;
Mesh.ElementOrder = 2;
