// A steel rod of 10 mm, off centre in a tank of oil. Millimetres.
SetFactory("OpenCASCADE");
Disk(1) = {22, 15, 0, 5};
Rectangle(2) = {0, 0, 0, 60, 50};
BooleanFragments{Surface{1, 2}; Delete;}{}
e = 0.01;
Physical Surface("rod") = {1};
Physical Surface("oil") = {2};
Physical Curve("surface") = Curve In BoundingBox{-e, 50 - e, -e, 61, 51, e};
Physical Curve("sides") = {Curve In BoundingBox{-e, -e, -e, e, 51, e}, Curve In BoundingBox{60 - e, -e, -e, 61, 51, e}};
MeshSize{PointsOf{Surface{2};}} = 2.5;
MeshSize{PointsOf{Surface{1};}} = 1;
