"""Actions: each has a value and a gradient."""
