"""The normal operator as a convolution."""
