// A level pipe of 20 mm in open air, in millimetres.
SetFactory("OpenCASCADE");
Rectangle(1) = {-60, -50, 0, 120, 150};
Disk(2) = {0, 0, 0, 10};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
pipe() = Curve In BoundingBox{-11, -11, -1, 11, 11, 1};
open() = Curve{:};
open() -= pipe();
Physical Surface("air") = {3};
Physical Curve("pipe") = pipe();
Physical Curve("open") = open();
MeshSize{PointsOf{Curve{open()};}} = 9;
MeshSize{PointsOf{Curve{pipe()};}} = 2;
