"""Cubes, labels, the MODEL and RUN folders, and the error type."""
