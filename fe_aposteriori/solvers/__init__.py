"""Iterations on flat arrays and operators. They know no tape, and no form."""
