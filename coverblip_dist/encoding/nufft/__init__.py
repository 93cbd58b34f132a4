"""The non-uniform FFT of several images at once."""
