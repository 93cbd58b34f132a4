"""The `export` verb, with a file for each kind of target."""
