// Half a unit disc. Turned about the x axis, it is a ball.
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 1, 0, Pi};
Line(2) = {2, 1};
Curve Loop(1) = {1, 2};
Plane Surface(1) = {1};
Physical Curve("wall") = {1, 2};
Physical Surface("inside") = {1};
Mesh.MeshSizeMax = 0.3;
Mesh.ElementOrder = 2;
