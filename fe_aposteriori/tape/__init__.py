"""Our pyadjoint blocks, and the one place that knows the internals of pyadjoint and Firedrake."""
