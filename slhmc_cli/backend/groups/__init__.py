"""The arithmetic of SU(2) and SU(N), while tracing."""
