"""The scanner's linear model: Fourier sampling, coils and density weights."""
