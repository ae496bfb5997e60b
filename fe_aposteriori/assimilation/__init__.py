"""Observations, covariances, the 4D-Var cost, its minimisation and its error budget."""
