"""A solved problem: how it is found, its sources of error, and their budget."""
