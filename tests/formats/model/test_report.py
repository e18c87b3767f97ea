"""The typed export report reads and writes the JSON that every release has stored."""

import json
import tarfile
from pathlib import Path

import pytest

from swath.formats.model.report import ExportReport

RELEASED = Path(__file__).parents[2] / "released"


def without_nulls(value):
    if isinstance(value, dict):
        return {key: without_nulls(v) for key, v in value.items() if v not in (None, {})}
    return value


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_nothing_that_a_release_stored_is_lost(release):
    with tarfile.open(RELEASED / release / "files.tar.xz") as archive:
        names = [name for name in archive.getnames() if name.endswith("manifest.json")]
        stored = [json.load(archive.extractfile(name))["parity"] for name in names]
    assert len(stored) > 1
    for parity in stored:
        assert without_nulls(ExportReport.from_json(parity).to_json()) == without_nulls(parity)


def test_keys_from_a_later_release_are_passed_over():
    report = ExportReport.from_json({"new": 1, "int8": {"budget": 0.9, "newer": 2}})
    assert report.to_json() == {"int8": {"budget": 0.9}}
