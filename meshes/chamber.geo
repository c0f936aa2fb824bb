// A channel that opens into a round chamber with three rods.
SetFactory("OpenCASCADE");
Rectangle(1) = {-13, -3.5, 0, 12, 7};
Disk(2) = {3, 0, 0, 7};
Disk(3) = {7, 0, 0, 0.9};
Disk(4) = {4.5, 3, 0, 0.9};
Disk(5) = {4.5, -3, 0, 0.9};
BooleanUnion(6) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
BooleanDifference(7) = { Surface{6}; Delete; }{ Surface{3, 4, 5}; Delete; };
Physical Surface("plasma") = {7};
Physical Curve("wall") = Boundary{ Surface{7}; };
Mesh.MeshSizeMin = 0.55;
Mesh.MeshSizeMax = 0.55;
