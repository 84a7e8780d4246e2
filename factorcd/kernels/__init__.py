"""Arrays in, arrays out: the only Numba code."""
