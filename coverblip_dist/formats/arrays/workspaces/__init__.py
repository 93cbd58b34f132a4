"""Variables as MATLAB and Octave save them."""
