// A wire probe, off the axis of a round chamber, in Debye lengths.
SetFactory("OpenCASCADE");
Circle(1) = {4, 0, 0, 3};
Circle(2) = {0, 0, 0, 18};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {2, 1};
Physical Surface("plasma") = {1};
Physical Curve("probe") = {1};
Physical Curve("chamber") = {2};
MeshSize{1} = 1.5;
MeshSize{2} = 2.5;
Mesh.ElementOrder = 2;
