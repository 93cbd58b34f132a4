"""A scan's forward model, spread over a pool."""
