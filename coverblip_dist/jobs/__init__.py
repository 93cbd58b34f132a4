"""One module per user verb. These functions are the Python API."""
