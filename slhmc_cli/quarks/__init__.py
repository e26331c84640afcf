"""Dirac operators, and the solver that takes any of them."""
