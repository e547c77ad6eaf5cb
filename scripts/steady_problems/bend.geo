// A pipe of 10 mm that rises, turns by a right angle and runs on level, in millimetres and curved tetrahedra.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, -10, 5};
rising[] = Extrude{0, 0, 10}{Surface{1};};
turning[] = Extrude{{0, 1, 0}, {20, 0, 0}, Pi/2}{Surface{rising[0]};};
level[] = Extrude{40, 0, 0}{Surface{turning[0]};};
Physical Volume("water") = {rising[1], turning[1], level[1]};
Physical Surface("inlet") = {1};
Physical Surface("outlet") = {level[0]};
Physical Surface("heated") = {turning[2], level[2]};
Mesh.MeshSizeMax = 2.3;
Mesh.ElementOrder = 2;
