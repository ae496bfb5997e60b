"""Models: forms and time stepping."""
