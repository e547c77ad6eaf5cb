// Half of a heat sink on an upright wall, in a box of air. Lengths are in millimetres, and z points up.
// The whole sink has a base of 50 x 50 x 4, and six fins that are 20 high and 1.5 thick.
SetFactory("OpenCASCADE");
DefineConstant[ h = 2.8, H = 10.5 ];  // the size of the cells at the sink, and far from it

Box(1) = {0,0,0, 25,4,50};
For i In {0:2}
  Box(2+i) = {4.1+i*9.7,4,0, 1.5,20,50};
EndFor
BooleanUnion(10) = {Volume{1}; Delete;}{Volume{2:4}; Delete;};
Box(11) = {0,0,-35, 60,60,150};
BooleanFragments{Volume{10,11}; Delete;}{}  // The sink and the air then share their faces.

e = 0.01;
Physical Volume("sink") = {10};
Physical Volume("air") = {11};
Physical Surface("heater") = Surface In BoundingBox{-e,-e,-e,25+e,e,50+e};
Physical Surface("symmetry") = Surface In BoundingBox{-e,-e,-36,e,61,116};
Physical Surface("top") = Surface In BoundingBox{-e,-e,115-e,61,61,116};
Physical Surface("bottom") = Surface In BoundingBox{-e,-e,-36,61,61,-35+e};
Physical Surface("sides") = {Surface In BoundingBox{60-e,-e,-36,61,61,116}, Surface In BoundingBox{-e,60-e,-36,61,61,116}};
MeshSize{PointsOf{Volume{11};}} = H;
MeshSize{PointsOf{Volume{10};}} = h;
