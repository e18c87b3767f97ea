import time
from dataclasses import replace

import pytest

from swath.formats.model.folder import Continuous, GateWindow, open_model
from swath.runtime import run
from swath.runtime.inference.continuous import Strips, usual_strip
from swath.runtime.inference.tiles import Tiles
from swath.runtime.planning import mode_speed


@pytest.fixture
def model(tiny_plain_model, monkeypatch):
    monkeypatch.setattr(mode_speed, "MIN_MACS", 0)
    monkeypatch.setattr(mode_speed, "_ROUND_SECONDS", 0.001)
    return open_model(tiny_plain_model)


@pytest.mark.parametrize(
    ("geometry", "strips"),
    [
        (Continuous(22, 4, 0), (32, 8)),  # U-Net-m
        (Continuous(246, 8, 0, GateWindow(8, 4)), (32, 16)),  # with gates
        (Continuous(255, 32, 0), (128, 64)),  # on ResNet-18
        (Continuous(40, 32, 0), (32, 32)),  # as deep, with little look-ahead
        (Continuous(0, 1, 0), (32, 8)),
    ],
)
def test_the_strip_follows_the_network_and_the_wish_for_latency(geometry, strips):
    assert (usual_strip(geometry, False), usual_strip(geometry, True)) == strips


@pytest.mark.parametrize("slowed", [Strips, Tiles])
def test_only_a_slow_default_is_found(model, slowed, monkeypatch):
    def busy(*_):
        until = time.process_time() + 0.1
        while time.process_time() < until:
            pass

    monkeypatch.setattr(slowed, "push", busy)
    found = mode_speed.time_modes(model)
    assert model.default_mode == "continuous" and bool(found) == (slowed is Strips)


def test_waiting_for_a_core_does_not_make_a_mode_slow(model, monkeypatch):
    def push(*_):
        return sum(range(100_000))

    monkeypatch.setattr(Tiles, "push", push)
    monkeypatch.setattr(Strips, "push", lambda *_: time.sleep(0.05) or push())
    assert mode_speed.time_modes(model) is None


def test_a_resumed_run_keeps_the_strip_that_it_began_with(model, tiny_files, tmp_path):
    run(model, tiny_files / "cube.hdr", tmp_path / "run", strip=4)
    assert run(model, tiny_files / "cube.hdr", tmp_path / "run", resume=True).strip == 4


def test_a_run_says_so_unless_the_mode_was_chosen(model, tiny_files, tmp_path, caplog):
    slow = {"slow_default": {"backend": "onnxruntime", "share": 0.25}}
    model = replace(model, parity=model.parity | slow)
    run(model, tiny_files / "cube.hdr", tmp_path / "a", backend="onnxruntime", mode="continuous")
    assert "--mode tiles" not in caplog.text
    run(model, tiny_files / "cube.hdr", tmp_path / "b", backend="onnxruntime")
    assert "ran at 25% of the speed of --mode tiles" in caplog.text
    assert "faster for so short a flight line" in caplog.text
