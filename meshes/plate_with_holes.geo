// The plate [0, 2] × [0, 1] with two round holes of radius 0.2.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {0.6, 0.5, 0, 0.2};
Disk(3) = {1.4, 0.5, 0, 0.2};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2, 3}; Delete;};
Mesh.MeshSizeMax = 0.12;
e = 1e-6;
Physical Curve("left", 1) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right", 2) = Curve In BoundingBox{2 - e, -e, -e, 2 + e, 1 + e, e};
Physical Curve("bottom", 3) = Curve In BoundingBox{-e, -e, -e, 2 + e, e, e};
Physical Curve("top", 4) = Curve In BoundingBox{-e, 1 - e, -e, 2 + e, 1 + e, e};
Physical Curve("holes", 5) = Curve In BoundingBox{0.1, 0.1, -e, 1.9, 0.9, e};
Physical Surface("plate", 6) = {4};
