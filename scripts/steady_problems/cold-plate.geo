// A water channel of 3 mm over a copper plate with three ribs. Millimetres.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, -2, 0, 50, 2};
For i In {0:2}
  Rectangle(2 + i) = {8 + 7*i, 0, 0, 1.5, 1};
EndFor
BooleanUnion(10) = {Surface{1}; Delete;}{Surface{2:4}; Delete;};
Rectangle(11) = {0, -2, 0, 50, 5};
BooleanFragments{Surface{10, 11}; Delete;}{}
e = 0.01;
Physical Surface("copper") = {10};
Physical Surface("water") = {11};
Physical Curve("inlet") = Curve In BoundingBox{-e, -e, -e, e, 4, e};
Physical Curve("outlet") = Curve In BoundingBox{50 - e, -e, -e, 51, 4, e};
Physical Curve("base") = Curve In BoundingBox{-e, -3, -e, 51, -2 + e, e};
Mesh.MeshSizeMax = 0.6;
