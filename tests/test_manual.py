"""The manual's Python examples run, and its reference page is what the code says."""

import ast
import re
import runpy
import shutil
import tarfile
import typing
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from onnx_files import save_yolo, users_models
from PIL import Image

import swath
from swath.calib import calibrate
from swath.formats.cubes.envi import write_cube
from swath.formats.version import SWATH_VERSION

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = [init.parent for init in ROOT.glob("*/__init__.py")]
REFERENCE = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/reference.py")))


def examples():
    """Every block fenced as Python, padded so that a traceback gives the page's line numbers."""
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]:
        text = page.read_text(encoding="utf-8")
        for number, block in enumerate(re.finditer(r"^```py\w*\n(.*?)^```", text, re.M | re.S), 1):
            code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
            yield pytest.param(page, code, id=f"{page.stem}-{number}")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """What the examples take the reader to have. A new example's files go here."""
    stored, folder = (tmp_path_factory.mktemp(name) for name in ("stored", "manual"))
    with tarfile.open(ROOT / "tests/released/0.1.0/files.tar.xz") as archive:
        archive.extractall(stored, filter="data")
    for name in "model", "detector", "backbone.pt":
        (stored / name).rename(folder / name)
    (stored / "unet.pt").rename(folder / "unetm.pt")
    flight = np.random.default_rng(0).integers(300, 3500, (128, 6, 816), np.uint16)
    write_cube(folder / "flight.hdr", flight, range(450, 900, 80))
    Image.fromarray(np.ones((128, 816), np.uint8)).save(folder / "truth.png")
    nm = np.linspace(400, 1000, 372).tolist()
    dark = write_cube(stored / "shutter.hdr", np.full((2, 372, 1600), 90, np.uint16), nm)
    calibrate(folder / "camera.npz", model=folder / "model", dark=dark)
    save_yolo(folder / "yolo.onnx")
    return folder


@pytest.mark.parametrize(("page", "code"), list(examples()))
def test_an_example_runs(files, tmp_path, monkeypatch, page, code):
    sources = (path for folder in FOLDERS for path in folder.rglob("*.py"))
    if any(code.lstrip("\n") in path.read_text(encoding="utf-8") for path in sources):
        return  # it quotes the source word for word, which other tests run
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "reader"))
    given = {name: 3000 * torch.rand(1, 6, 32, 32) for name in ("output", "target")}
    given |= {
        name: np.random.default_rng(0).random((8, 8, 6)) for name in ("sharpened", "reference")
    }
    given["camera"] = np.full((3, 372, 1600), 1000, np.uint16)
    given |= users_models()
    exec(compile(code, page, "exec"), given)


def test_the_reference_page_is_up_to_date():
    fresh = REFERENCE.page() == REFERENCE.PAGE.read_text(encoding="utf-8")
    assert fresh, "Run: .venv/bin/python docs/reference.py"


def undocumented(name, node):
    text, wanted, function = REFERENCE.text(node), [], node
    if not ast.get_docstring(node):
        yield name
    if isinstance(node, ast.ClassDef):
        wanted = [field.target.id for field, _ in REFERENCE.fields(node)]
        function = REFERENCE.constructor(node)
        for method in REFERENCE.methods(node):
            yield from undocumented(f"{name}.{method.name}", method)
    if function:
        wanted += [each.arg for each in (*function.args.args, *function.args.kwonlyargs)]
    quoted = re.findall(r"\w+", " ".join(re.findall("`([^`]*)`", text)))
    yield from (f"{name}: {word}" for word in wanted if word not in ("self", *quoted))


def test_every_public_argument_and_field_is_documented():
    named = [pair for _, values in REFERENCE.public() for pair in values.items()]
    named = [(name, value) for name, value in named if not typing.is_typeddict(value)]
    assert not [gap for name, value in named for gap in undocumented(name, REFERENCE.tree(value))]


def test_the_version_is_the_installed_one(cli):
    assert swath.__version__ == version("swath") == SWATH_VERSION
    assert cli("--version")[:2] == (0, f"swath {version('swath')}\n")
