// The cross-section of a TM010 cavity, 4.5 cm in radius, with a quartz tube along its axis. In metres.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 0.008};
Disk(2) = {0, 0, 0, 0.010};
Disk(3) = {0, 0, 0, 0.045};
BooleanDifference(5) = { Surface{3}; Delete; }{ Surface{2}; };
BooleanDifference(4) = { Surface{2}; Delete; }{ Surface{1}; };
Coherence;
Physical Surface("bore") = {1};
Physical Surface("quartz") = {4};
Physical Surface("air") = {5};
Physical Curve("wall") = CombinedBoundary{ Surface{:}; };
MeshSize{ PointsOf{ Surface{5}; } } = 0.014;
MeshSize{ PointsOf{ Surface{4}; } } = 0.004;
Mesh.ElementOrder = 2;
