// The gap between two pipes, in millimetres and curved triangles.
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 17.8};
Circle(2) = {0, 0, 0, 46.3};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {2, 1};
Physical Surface("air") = {1};
Physical Curve("inner") = {1};
Physical Curve("outer") = {2};
Mesh.MeshSizeMax = 5;
Mesh.ElementOrder = 2;
