"""Turns the blocks of a recorded tape into steps."""
