"""Tracing Python into vector instructions, and keeping the compiled code."""
