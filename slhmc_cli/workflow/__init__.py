"""Stages, streams and resuming; builds the physics objects that a run file describes."""
