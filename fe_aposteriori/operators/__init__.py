"""Compiled forms, matrices, factors and their cache. It knows no tape."""
