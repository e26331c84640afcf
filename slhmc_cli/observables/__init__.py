"""Measurements on a gauge field."""
