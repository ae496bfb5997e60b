// The unit square at z = 2. Its left side is in two groups, and so is its surface.
Point(1) = {0, 0, 2, 1}; Point(2) = {1, 0, 2, 1}; Point(3) = {1, 1, 2, 1}; Point(4) = {0, 1, 2, 1};
Point(5) = {7, 7, 7, 1};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Transfinite Curve{1:4} = 3; Transfinite Surface{1};
Physical Point("unused", 9) = {5};
Physical Curve("walls", 1) = {2, 4};
Physical Curve("cold wall", 2) = {-4};
Physical Surface("plate", 1) = {1};
Physical Surface("steel", 2) = {1};
