// Two upright boards, 100 mm high and 10 mm apart, in open air. Millimetres.
SetFactory("OpenCASCADE");
Rectangle(1) = {-7, 0, 0, 2, 100};
Rectangle(2) = {5, 0, 0, 2, 100};
Rectangle(3) = {-50, -40, 0, 100, 180};
BooleanFragments{Surface{1:3}; Delete;}{}
Physical Surface("heated") = {1};
Physical Surface("idle") = {2};
Physical Surface("air") = {3};
open() = Curve{:};
open() -= Curve In BoundingBox{-8, -1, -1, 8, 101, 1};
Physical Curve("open") = open();
MeshSize{PointsOf{Surface{3};}} = 11;
MeshSize{PointsOf{Surface{1, 2};}} = 2.5;
