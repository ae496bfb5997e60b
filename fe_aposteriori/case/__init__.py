"""Case files: an inverse problem described in TOML, from reading it to writing its results."""
