"""Gauge-covariant layers, and the loops that they smear with."""
