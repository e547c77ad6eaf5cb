// A section through a room, in millimetres: a radiator on the left wall, under a window.
// Mesh it with: gmsh -2 room.geo
coarse = 130;
fine = 45;

Point(1) = {0, 0, 0, fine};
Point(2) = {4000, 0, 0, coarse};
Point(3) = {4000, 2600, 0, coarse};
Point(4) = {0, 2600, 0, 1.5 * fine};
Point(5) = {0, 2300, 0, fine};
Point(6) = {0, 1000, 0, fine};
Point(7) = {100, 150, 0, fine};
Point(8) = {220, 150, 0, fine};
Point(9) = {220, 750, 0, fine};
Point(10) = {100, 750, 0, fine};

For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
For i In {7:10}
  Line(i) = {i, (i - 6) % 4 + 7};
EndFor
Curve Loop(1) = {1:6};
Curve Loop(2) = {7:10};
Plane Surface(1) = {1, 2};

Physical Curve("walls") = {1, 2, 3, 4, 6};
Physical Curve("window") = {5};
Physical Curve("radiator") = {7:10};
Physical Surface("air") = {1};
