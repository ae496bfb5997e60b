"""Records the 4D-Var cost of a model."""
