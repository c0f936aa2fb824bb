// A channel that is 9 wide up to x = 28, and then narrows smoothly to 3.
h = 0.7;
Point(1) = {0, -4.5, 0, h};  Point(2) = {28, -4.5, 0, h}; Point(3) = {31, -4.5, 0, h};
Point(4) = {31, -1.5, 0, h}; Point(5) = {34, -1.5, 0, h}; Point(6) = {40, -1.5, 0, h};
Point(7) = {40, 1.5, 0, h};  Point(8) = {34, 1.5, 0, h};  Point(9) = {31, 1.5, 0, h};
Point(10) = {31, 4.5, 0, h}; Point(11) = {28, 4.5, 0, h}; Point(12) = {0, 4.5, 0, h};
Line(1) = {1, 2}; Bezier(2) = {2, 3, 4, 5}; Line(3) = {5, 6}; Line(4) = {6, 7};
Line(5) = {7, 8}; Bezier(6) = {8, 9, 10, 11}; Line(7) = {11, 12}; Line(8) = {12, 1};
Curve Loop(1) = {1:8};
Plane Surface(1) = {1};
Physical Surface("plasma") = {1};
Physical Curve("wall") = {1, 2, 3, 5, 6, 7};
Physical Curve("ends") = {4, 8};
