// A quarter of a lamp's cooler, with 16 upright pins on a level plate, in open air. Millimetres.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 18, 18, 3};
For i In {0:3}
  Box(2 + i) = {3.5 + 10*(i % 2), 3.5 + 10*Floor(i/2), 3, 3, 3, 15};
EndFor
BooleanUnion(10) = {Volume{1}; Delete;}{Volume{2:5}; Delete;};
Box(11) = {0, 0, -20, 45, 45, 85};
BooleanFragments{Volume{10, 11}; Delete;}{}
e = 0.01;
symmetry() = {Surface In BoundingBox{-e, -e, -21, e, 46, 66}, Surface In BoundingBox{-e, -e, -21, 46, e, 66}};
open() = Surface{:};
open() -= {symmetry(), Surface In BoundingBox{-e, -e, -e, 19, 19, 19}};
Physical Volume("cooler") = {10};
Physical Volume("air") = {11};
Physical Surface("symmetry") = symmetry();
Physical Surface("open") = open();
MeshSize{PointsOf{Volume{11};}} = 13;
MeshSize{PointsOf{Volume{10};}} = 4;
