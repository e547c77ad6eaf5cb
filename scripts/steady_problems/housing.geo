// A housing with a chip on its floor, and a vent in each end wall. Millimetres.
SetFactory("OpenCASCADE");
Box(1) = {20, 12, 0, 12, 12, 4};
Box(2) = {0, 0, 0, 60, 40, 25};
Box(3) = {-8, 14, 3, 8, 12, 8};
Box(4) = {60, 14, 14, 15, 12, 8};
BooleanUnion(5) = {Volume{2}; Delete;}{Volume{3, 4}; Delete;};
BooleanFragments{Volume{1, 5}; Delete;}{}
e = 0.01;
air() = Volume{:};
air() -= {1};
Physical Volume("chip") = {1};
Physical Volume("air") = air();
Physical Surface("low_vent") = Surface In BoundingBox{-9, -e, -e, -8 + e, 41, 26};
Physical Surface("high_vent") = Surface In BoundingBox{75 - e, -e, -e, 76, 41, 26};
Physical Surface("lid") = Surface In BoundingBox{-e, -e, 25 - e, 61, 41, 26};
MeshSize{PointsOf{Volume{air()};}} = 5.5;
MeshSize{PointsOf{Volume{1};}} = 3.5;
