"""Fields as flat arrays, their numbering and their values at points. It knows no tape."""
