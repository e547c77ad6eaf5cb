// A cylinder of height and diameter 1, in curved tetrahedra.
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 1, 0.5};
Physical Volume("fluid") = {1};
Physical Surface("top") = {2};
Physical Surface("bottom") = {3};
Mesh.MeshSizeMax = 0.12;
Mesh.ElementOrder = 2;
