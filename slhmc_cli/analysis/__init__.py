"""Statistics and figures. Nothing here needs Numba."""
