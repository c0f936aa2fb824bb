// The cross-section of a coaxial line, in centimetres.
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 1};
Circle(2) = {0, 0, 0, 4};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {2, 1};
Physical Surface("gap") = {1};
Physical Curve("rod") = {1};
Physical Curve("shield") = {2};
Mesh.MeshSizeMin = 0.7;
Mesh.MeshSizeMax = 0.7;
Mesh.ElementOrder = 2;
