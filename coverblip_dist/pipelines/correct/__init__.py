"""Finding the flaws of a stored scan, and deriving a scan without them."""
