"""Maps and images."""
