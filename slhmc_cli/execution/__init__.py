"""Cores, memory, worker processes, MPI ranks and signals. Nothing here knows physics."""
