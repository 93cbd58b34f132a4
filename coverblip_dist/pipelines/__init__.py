"""How each job is cut into tasks."""
