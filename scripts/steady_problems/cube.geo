// The unit cube, in tetrahedra of one size.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Physical Volume("fluid") = {1};
Physical Surface("left") = {1};
Physical Surface("right") = {2};
Physical Surface("top") = {6};
MeshSize{PointsOf{Volume{1};}} = 0.12;
