// A channel that is 10 wide up to x = 18, and then narrows smoothly to 3.
h = 0.6;
Point(1) = {0, -5, 0, h};    Point(2) = {18, -5, 0, h};  Point(3) = {22, -5, 0, h};
Point(4) = {22, -1.5, 0, h}; Point(5) = {26, -1.5, 0, h}; Point(6) = {32, -1.5, 0, h};
Point(7) = {32, 1.5, 0, h};  Point(8) = {26, 1.5, 0, h};  Point(9) = {22, 1.5, 0, h};
Point(10) = {22, 5, 0, h};   Point(11) = {18, 5, 0, h};   Point(12) = {0, 5, 0, h};
Line(1) = {1, 2}; Bezier(2) = {2, 3, 4, 5}; Line(3) = {5, 6}; Line(4) = {6, 7};
Line(5) = {7, 8}; Bezier(6) = {8, 9, 10, 11}; Line(7) = {11, 12}; Line(8) = {12, 1};
Curve Loop(1) = {1:8};
Plane Surface(1) = {1};
Physical Surface("plasma") = {1};
Physical Curve("wall") = {1, 2, 3, 5, 6, 7};
Physical Curve("ends") = {4, 8};
