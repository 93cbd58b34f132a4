"""What the data tell of the coils and of the sampling density."""
