"""Gauge-covariant neural networks and self-learning hybrid Monte Carlo for lattice QCD."""

__version__ = "0.3.0"
