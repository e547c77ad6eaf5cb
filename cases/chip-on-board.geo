// A section through a closed housing, in millimetres: an upright circuit board with a chip on its right face.
// Mesh it with: gmsh -2 chip-on-board.geo
coarse = 1.8;
fine = 0.6;

Point(1) = {0, 0, 0, coarse};
Point(2) = {50, 0, 0, coarse};
Point(3) = {50, 50, 0, 0.7 * coarse};
Point(4) = {0, 50, 0, 0.7 * coarse};

Point(5) = {18, 6, 0, fine};
Point(6) = {19.6, 6, 0, fine};
Point(7) = {19.6, 13, 0, fine};
Point(8) = {19.6, 23, 0, fine};
Point(9) = {19.6, 38, 0, fine};
Point(10) = {18, 38, 0, fine};
Point(11) = {22.6, 13, 0, fine};
Point(12) = {22.6, 23, 0, fine};

For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
For i In {5:10}
  Line(i) = {i, (i - 4) % 6 + 5};
EndFor
Line(11) = {7, 11};
Line(12) = {11, 12};
Line(13) = {12, 8};

Curve Loop(1) = {1:4};
Curve Loop(2) = {5, 6, 11, 12, 13, 8, 9, 10};
Curve Loop(3) = {5:10};
Curve Loop(4) = {11, 12, 13, -7};
Plane Surface(1) = {1, 2};
Plane Surface(2) = {3};
Plane Surface(3) = {4};

Physical Curve("housing") = {1:4};
Physical Curve("solder") = {7};
Physical Surface("air") = {1};
Physical Surface("board") = {2};
Physical Surface("chip") = {3};
