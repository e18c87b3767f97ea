"""The plain install, made without a compiler and run outside the checkout.

`make install-check` does the same with compilers, fresh environments, the sdist and a git URL.
"""

import json
import os
import subprocess
import sys
import sysconfig
from importlib.metadata import Distribution
from pathlib import Path

import numpy as np
import pytest
from building import REPOSITORY, build
from flight import stored_rows
from packaging.requirements import Requirement

from swath.runtime import run

PLAIN = {"numpy", "openvino", "tqdm"} | ({"tomli"} if sys.version_info < (3, 11) else set())


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder that holds Swath and what it declares, and nothing else."""
    folder = tmp_path_factory.mktemp("install")
    sdist, wheel = build(folder, {"SWATH_CUDA": "0", "CC": "/bin/false", "CXX": "/bin/false"})
    assert all((sdist / name).exists() for name in ("LICENSE", "examples/swath.service", "docs"))
    words = "install", "--quiet", "--no-index", "--no-deps", "--no-compile", "--target"
    subprocess.run([sys.executable, "-m", "pip", *words, folder / "site", wheel], check=True)
    for path in Path(sysconfig.get_path("platlib")).iterdir():
        if path.name.removesuffix(".libs") in PLAIN:
            (folder / "site" / path.name).symlink_to(path)
    return folder / "site"


def swath(site, *words, flags=()):
    command = [sys.executable, "-S", *flags, site / "bin/swath", *words]
    settings = os.environ | {"PYTHONPATH": str(site)}
    return subprocess.run(command, cwd=site.parent, env=settings, capture_output=True, text=True)


def test_only_its_own_extra_brings_the_second_onnx_runtime(site):
    (package,) = Distribution.discover(name="swath", path=[str(site)])
    needs = list(map(Requirement, package.requires))
    assert {n.name for n in needs if not n.marker or n.marker.evaluate({"extra": ""})} == PLAIN
    for extra, wanted in {
        "tensorrt": {"pycuda"},  # a Jetson keeps JetPack's TensorRT
        "onnxruntime-gpu": {"onnxruntime-gpu"},
    }.items():
        jetson = {"extra": extra, "platform_machine": "aarch64"}
        assert {n.name for n in needs if n.marker and n.marker.evaluate(jetson)} - PLAIN == wanted
    assert [n.name for n in needs].count("onnxruntime-gpu") == 1
    extras = set(package.metadata.get_all("Provides-Extra"))
    assert {"export", "train", "gpu", "geo", "cluster"} <= extras
    assert all(n.extras <= extras for n in needs if n.name == "swath")
    assert package.read_text("licenses/LICENSE") == (REPOSITORY / "LICENSE").read_text()


def allowed(requirements, name, version, **machine):
    """Whether every requirement on `name` that applies to that machine admits this version."""
    needs = [n for n in map(Requirement, requirements) if n.name == name]
    applying = [n for n in needs if not n.marker or n.marker.evaluate({"extra": ""} | machine)]
    assert applying
    return all(version in need.specifier for need in applying)


def test_the_versions_suit_jetpack_6_and_onnx_runtime(site):
    (package,) = Distribution.discover(name="swath", path=[str(site)])
    assert allowed(package.requires, "numpy", "1.26.4", python_version="3.10")
    assert not allowed(package.requires, "numpy", "2.0.0", python_version="3.10")
    assert allowed(package.requires, "numpy", "2.0.0", python_version="3.12")
    card = {"extra": "tensorrt", "platform_machine": "x86_64"}
    assert allowed(package.requires, "tensorrt", "10.16", **card)
    assert not allowed(package.requires, "tensorrt", "11.0", **card)


def test_type_marks_and_the_page_ship(site):
    assert all(
        (folder / "py.typed").is_file()
        for folder in (site / "swath").glob("[a-z]*/")
        if folder.is_dir()
    )
    shipped = {path.name for path in (site / "swath/runtime/monitor").iterdir()}
    assert {path.name for path in (REPOSITORY / "runtime/monitor").glob("*.*")} <= shipped


def test_it_segments_a_cube_and_says_what_it_lacks(site, tiny_plain_model, tiny_files, tmp_path):
    cube = tiny_files / "cube.hdr"
    done = swath(site, "run", tiny_plain_model, cube, "-o", "run", "--json")
    assert done.returncode == 0 and "install a C++ compiler" in done.stderr, done.stderr
    assert json.loads(done.stdout)["backend"] == "openvino"
    run(tiny_plain_model, cube, tmp_path / "run", backend="openvino")
    np.testing.assert_array_equal(stored_rows(site.parent / "run"), stored_rows(tmp_path / "run"))
    for extra, words in {
        "export": ("export", tiny_files / "plain.pt", "-o", "model", "--scale", "4096"),
        "geo": ("georef", "run", "--crs", "EPSG:32618"),
        "cluster": ("batch", tiny_plain_model, cube, "-o", "all"),
    }.items():
        done = swath(site, *words)
        assert done.returncode == 1 and f"[{extra}]" in done.stderr, done.stderr
        assert "Traceback" not in done.stderr


def test_it_knows_its_version(site):
    (package,) = Distribution.discover(name="swath", path=[str(site)])
    assert swath(site, "--version").stdout == f"swath {package.version}\n"
    script = [sys.executable, "-S", "-c", "import swath; print(swath.__version__, end='')"]
    assert subprocess.check_output(script, cwd=site, text=True) == package.version


def test_help_loads_no_library(site):
    """Which is what keeps it quick."""
    done = swath(site, "--help", flags=("-X", "importtime"))
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "georef" in done.stdout and "argparse" in loaded and not loaded & (PLAIN - {"tomli"})
