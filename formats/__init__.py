"""Cubes, labels, the MODEL and RUN folders, and the error type."""

from .cube import Cube, open_cube
from .description import describe
from .errors import SwathError
from .labels import Labels, open_labels

__all__ = ["Cube", "Labels", "SwathError", "describe", "open_cube", "open_labels"]
