// The channel behind a step of height 0.5.
Point(1) = {0, -0.5, 0, 0.1};
Point(2) = {20, -0.5, 0, 0.3};
Point(3) = {20, 0.5, 0, 0.3};
Point(4) = {0, 0.5, 0, 0.1};
Point(5) = {0, 0, 0, 0.1};
For i In {1:5}
  Line(i) = {i, i % 5 + 1};
EndFor
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};
Physical Surface("fluid") = {1};
Physical Curve("floor") = {1};
Physical Curve("outlet") = {2};
Physical Curve("inlet") = {4};
