// The unit disc, in a few curved triangles.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Physical Surface("inside") = {1};
Physical Curve("wall") = {1};
Mesh.MeshSizeMin = 0.45;
Mesh.MeshSizeMax = 0.45;
Mesh.ElementOrder = 2;
