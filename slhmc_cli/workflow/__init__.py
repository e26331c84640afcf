"""A run's stages, their chains, and resuming."""
