"""Runs the steps forward and in reverse, within a limit on memory."""
