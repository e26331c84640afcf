"""Molecular dynamics and the Monte Carlo step."""
