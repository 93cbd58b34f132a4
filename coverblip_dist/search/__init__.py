"""The nearest atom of a dictionary, and the projection onto it."""
