"""Meshes, and fields on grids."""
