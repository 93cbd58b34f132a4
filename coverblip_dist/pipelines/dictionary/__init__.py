"""Building and editing dictionary stores."""
