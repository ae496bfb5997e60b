// The unit cube. Its left face is in two groups, and so is its volume.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Transfinite Curve{1:12} = 2; Transfinite Surface{1:6}; Transfinite Volume{1};
Physical Surface("walls", 1) = {1, 2};
Physical Surface("cold wall", 2) = {1};
Physical Volume("block", 1) = {1};
Physical Volume("steel", 2) = {1};
