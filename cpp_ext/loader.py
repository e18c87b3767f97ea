"""Finds the native libraries that the install compiled."""

import ctypes
import functools
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path


@functools.cache
def load_library(name: str) -> ctypes.CDLL | None:
    """Load library `name`; None if the install had no compiler. Its calls release the GIL."""
    for suffix in EXTENSION_SUFFIXES:
        path = Path(__file__).with_name(f"_{name}{suffix}")
        if path.is_file():
            return ctypes.CDLL(str(path))
    return None
