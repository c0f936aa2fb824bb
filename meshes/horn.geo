// A waveguide that flares into a horn, and a half disc of open space in front of it.
h = 0.55;
Point(1) = {-7, -1, 0, h}; Point(2) = {-4, -1, 0, h}; Point(3) = {0, -2.2, 0, h};
Point(4) = {0, -11, 0, h}; Point(5) = {11, 0, 0, h};  Point(6) = {0, 11, 0, h};
Point(7) = {0, 2.2, 0, h}; Point(8) = {-4, 1, 0, h};  Point(9) = {-7, 1, 0, h};
Point(10) = {0, 0, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4};
Circle(4) = {4, 10, 5}; Circle(5) = {5, 10, 6};
Line(6) = {6, 7}; Line(7) = {7, 8}; Line(8) = {8, 9}; Line(9) = {9, 1};
Curve Loop(1) = {1:9};
Plane Surface(1) = {1};
Physical Surface("inside") = {1};
Physical Curve("port") = {9};
Physical Curve("metal") = {1, 2, 3, 6, 7, 8};
Physical Curve("sky") = {4, 5};
