"""Run files: their keys, defaults and limits. Nothing here needs Numba."""
