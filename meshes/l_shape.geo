// The square (-1, 1)² less a quadrant, refined towards the re-entrant corner, where the fields are singular.
h = 0.4;
Point(1) = {0, 0, 0, h/25};
Point(2) = {1, 0, 0, h};
Point(3) = {1, 1, 0, h};
Point(4) = {-1, 1, 0, h};
Point(5) = {-1, -1, 0, h};
Point(6) = {0, -1, 0, h};
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Physical Surface("cavity") = {1};
Physical Curve("wall") = {1:6};
