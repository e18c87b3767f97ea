"""A verdict on a backend holds only for the machine and the code that it was made on."""

import platform

import pytest
from choosing import choose

from swath.formats.model.folder import open_model
from swath.runtime.planning.checks import verdicts

CHANGES = {
    "processor": lambda patch: patch.setattr(
        verdicts, "processor_facts", lambda: {"flags": "sse2"}
    ),
    "cores": lambda patch: patch.setattr(verdicts, "usable_cores", lambda: 999),
    "kernel": lambda patch: patch.setattr(platform, "release", lambda: "0.1"),
    "library": lambda patch: patch.setattr(verdicts, "package_stamp", lambda _: ("other", 1, 2)),
    "setting": lambda patch: patch.setenv("ONEDNN_MAX_CPU_ISA", "SSE41"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_verdict_lapses_with_its_machine(tiny_model, monkeypatch, change):
    choice = choose(open_model(tiny_model), "onnxruntime", "tiles", "fp32")
    before = verdicts.identity(choice, [])
    monkeypatch.setenv("EDITOR", "of no account")
    assert verdicts.identity(choice, []) == before
    CHANGES[change](monkeypatch)
    assert verdicts.identity(choice, []) != before


def test_the_processor_is_known_by_its_features():
    assert {"flags", "Features"} & verdicts.processor_facts().keys()
