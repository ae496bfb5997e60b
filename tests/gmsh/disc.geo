// The unit disc, with 12 edges on its rim.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Transfinite Curve{1} = 13;
Mesh.MeshSizeExtendFromBoundary = 0; Mesh.MeshSizeMin = 2;
