"""Run directories, checkpoints and gauge files. Nothing here needs Numba."""
