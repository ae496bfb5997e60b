"""Finds where a compiled tape is not the program that was recorded."""
