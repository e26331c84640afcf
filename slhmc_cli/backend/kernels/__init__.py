"""The sweeps over a lattice that everything above the backend is made of."""
