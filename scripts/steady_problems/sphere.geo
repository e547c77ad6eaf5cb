// A quarter of the stream along x around a sphere of diameter 1, in curved tetrahedra.
SetFactory("OpenCASCADE");
Box(1) = {-3, 0, 0, 11, 3, 3};
Sphere(2) = {0, 0, 0, 0.5};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
e = 0.01;
inlet() = Surface In BoundingBox{-4, -e, -e, -3 + e, 4, 4};
outlet() = Surface In BoundingBox{8 - e, -e, -e, 9, 4, 4};
sphere() = Surface In BoundingBox{-1, -1, -1, 1, 1, 1};
sides() = Surface{:};
sides() -= {inlet(), outlet(), sphere()};
Physical Volume("fluid") = {3};
Physical Surface("inlet") = inlet();
Physical Surface("outlet") = outlet();
Physical Surface("sphere") = sphere();
Physical Surface("sides") = sides();
MeshSize{PointsOf{Volume{3};}} = 0.9;
MeshSize{PointsOf{Surface{sphere()};}} = 0.13;
Mesh.ElementOrder = 2;
