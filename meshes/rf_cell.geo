// A round discharge cell, cut from its axis (x = 0) outwards, in millimetres.
// A ring of alumina in the floor insulates the driven electrode from the grounded chamber.
electrode = 14; ring = 24; radius = 34; height = 26; depth = 6;
wall = 3; bulk = 4;
Point(1) = {0, 0, 0, wall};
Point(2) = {electrode, 0, 0, wall};
Point(3) = {ring, 0, 0, wall};
Point(4) = {radius, 0, 0, bulk};
Point(5) = {radius, height, 0, bulk};
Point(6) = {0, height, 0, bulk};
Point(7) = {electrode, -depth, 0, bulk};
Point(8) = {ring, -depth, 0, bulk};
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor
Line(7) = {2, 7};
Line(8) = {7, 8};
Line(9) = {8, 3};
Curve Loop(1) = {1:6};
Curve Loop(2) = {7, 8, 9, -2};
Plane Surface(1) = {1};
Plane Surface(2) = {2};
Physical Surface("gas") = {1};
Physical Surface("ring") = {2};
Physical Curve("electrode") = {1, 7};
Physical Curve("chamber") = {3, 4, 5, 9};
Physical Curve("underside") = {8};
Physical Curve("axis") = {6};
