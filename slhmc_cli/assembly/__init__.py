"""The objects that a run file describes, built through the tables of `spec.parts`."""
