"""Values between the grid's points."""
