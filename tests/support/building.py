"""Builds the sdist from a copy of the checkout, and the wheel from the sdist."""

import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]


def _build(kind, source, output, settings):
    script = f"from setuptools import build_meta; build_meta.build_{kind}({str(output)!r})"
    words, settings = [sys.executable, "-c", script], os.environ | settings
    result = subprocess.run(words, cwd=source, env=settings, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def build(folder, settings):
    """The unpacked sdist and the wheel. `settings` are environment variables."""
    leave = shutil.ignore_patterns(
        ".*", "build", "demo", "tests", "*.so", "*.egg-info", "__pycache__"
    )
    shutil.copytree(REPOSITORY, folder / "checkout", ignore=leave)
    _build("sdist", folder / "checkout", folder, settings)
    with tarfile.open(next(folder.glob("*.tar.gz"))) as sdist:
        sdist.extractall(folder, filter="data")
    (unpacked,) = (path for path in folder.glob("swath-*") if path.is_dir())
    _build("wheel", unpacked, folder, settings)
    return unpacked, next(folder.glob("*.whl"))
