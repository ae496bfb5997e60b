"""The terms of a cost that say what is data and what is prior."""
