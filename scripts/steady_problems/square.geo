// The unit square, in triangles that are smaller along its sides.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Physical Surface("fluid") = {1};
Physical Curve("bottom") = {1};
Physical Curve("right") = {2};
Physical Curve("top") = {3};
Physical Curve("left") = {4};
Field[1] = Distance;
Field[1].CurvesList = {1:4};
Field[1].Sampling = 200;
Field[2] = MathEval;
Field[2].F = "min(0.025 + 0.3*F1, 0.08)";
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
