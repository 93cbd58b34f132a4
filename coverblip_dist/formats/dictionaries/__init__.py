"""Other programs' dictionaries."""
