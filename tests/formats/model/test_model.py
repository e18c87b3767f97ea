import json
import shutil

import pytest

from swath.formats.errors import SwathError
from swath.formats.model.folder import open_model
from swath.formats.version import SWATH_VERSION


@pytest.fixture
def folder(tiny_model, tmp_path):
    return shutil.copytree(tiny_model, tmp_path / "model")


def edit(folder, **changes):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_the_manifest_reads_back_whole(folder):
    stored = json.loads((folder / "manifest.json").read_text())
    assert stored.pop("swath_version") == SWATH_VERSION
    assert json.loads(json.dumps(open_model(folder).to_json())) == stored
    assert set(stored["checksums"]) == {path.name for path in folder.iterdir()} - {"manifest.json"}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: (f / "model.onnx").unlink(), "model.onnx: is missing"),
        (lambda f: (f / "tiles.int8.onnx").write_bytes(b"x"), "tiles.int8.onnx: is damaged"),
        (lambda f: (f / "manifest.json").unlink(), "has no manifest.json"),
        (lambda f: (f / "manifest.json").write_text('{"format_v'), "manifest.json: is damaged"),
        (lambda f: (f / "manifest.json").write_text("[]"), "manifest.json: is damaged"),
        (lambda f: (f / "manifest.json").write_text("{}"), "it lacks 'format_version'"),
        (lambda f: edit(f, format_version=99), "Upgrade Swath"),
        (lambda f: edit(f, bands=7), "does not have 7 numbers"),
        (lambda f: edit(f, tile="16"), "tile is '16'"),
        (lambda f: edit(f, macs_per_pixel=float("inf")), "manifest.json: is damaged"),
        (lambda f: edit(f, checksums={}), "not one of its checksummed files"),
        (lambda f: edit(f, normalisation={"scale": 0}), "positive number"),
        (lambda f: edit(f, continuous=None), "lacks the geometry"),
        (
            lambda f: edit(
                f, continuous={"delay": -4, "multiple": 4, "history": 9, "gate_window": None}
            ),
            "is damaged",
        ),
        (shutil.rmtree, "is not a MODEL folder"),
    ],
)
def test_damage_is_named(folder, damage, message):
    damage(folder)
    with pytest.raises(SwathError, match=message):
        open_model(folder)
