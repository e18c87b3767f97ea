"""The sdist and the wheel carry the CUDA sources, and the build compiles them where it can."""

import os
import shutil
import subprocess
import sys
import tarfile
import zipfile

from swath.cpp_ext import toolchain

REPOSITORY = toolchain.SOURCES.parents[1]
# The real compilers have their own tests; here it is enough that they are called.
COMPILER = """#!/bin/sh
while [ $# -gt 0 ]; do [ "$1" = -o ] && echo compiled > "$2"; shift; done
exit 0
"""


def _build(kind, source, output, settings):
    script = f"from setuptools import build_meta; build_meta.build_{kind}({str(output)!r})"
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=source, env=settings, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


def test_a_wheel_built_from_the_sdist_has_the_plugins_and_their_sources(tmp_path):
    leave = shutil.ignore_patterns(
        ".*", "build", "demo", "tests", "*.so", "*.egg-info", "__pycache__"
    )
    shutil.copytree(REPOSITORY, tmp_path / "checkout", ignore=leave)
    compiler = tmp_path / "bin" / "nvcc"
    compiler.parent.mkdir()
    compiler.write_text(COMPILER)
    compiler.chmod(0o755)
    (tmp_path / "NvInfer.h").touch()
    settings = os.environ | dict.fromkeys(("CUDA_HOME", "TENSORRT_INCLUDE"), str(tmp_path))
    settings |= dict.fromkeys(("CC", "CXX", "LDSHARED", "LDCXXSHARED"), str(compiler))
    settings["SWATH_CUDA"] = "1"

    _build("sdist", tmp_path / "checkout", tmp_path, settings)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
        sdist.extractall(tmp_path, filter="data")
    (unpacked,) = (path for path in tmp_path.glob("swath-*") if path.is_dir())
    for path in (REPOSITORY / "cpp_ext/cpu").glob("*/*"):
        assert (unpacked / path.relative_to(REPOSITORY)).is_file()
    _build("wheel", unpacked, tmp_path, settings)
    names = set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist())
    wanted = [toolchain.library_name(), *(f"cuda/{p.name}" for p in toolchain.SOURCES.iterdir())]
    assert {f"swath/cpp_ext/{name}" for name in wanted} <= names
