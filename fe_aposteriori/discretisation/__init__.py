"""The error that the mesh and the time step leave in a QoI, and refinement studies."""
