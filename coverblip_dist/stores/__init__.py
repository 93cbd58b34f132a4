"""The Zarr layouts of dictionaries, scans and results."""
