"""Which files and windows a detector is calibrated on, and what each of its heads is shown."""

from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from swath.export.detection import calibration
from swath.export.detection.refining.calibration import calibrate_stages
from swath.export.graph.network import Network, Port
from swath.formats.annotations.instances import Instance
from swath.formats.errors import SwathError
from swath.formats.model.detector import Detector, Rules

MODEL = SimpleNamespace(detector=Detector(Rules(), (1, 2), 4), tile=100)


def drawn(monkeypatch, files, macs=1):
    """Each file is a list of windows, and each window a tuple of categories and scores."""
    searched = []

    def detect(window):
        searched.append(window)
        return [Instance(key, score, (0, 0, 1, 1), np.ones((1, 1)), 0, 0) for key, score in window]

    monkeypatch.setattr(calibration, "open_input", nullcontext)
    monkeypatch.setattr(calibration, "usable_tiles", lambda cube, *_: iter(cube))
    model = SimpleNamespace(macs_per_pixel=macs, tile=100, bands=3, categories={1: "a", 2: "b"})
    workers = SimpleNamespace(staged=SimpleNamespace(model=model), detect_window=detect)
    workers.encoding = SimpleNamespace(apply=lambda window: window)
    return calibration.draw_windows(files, workers), searched


def test_the_richest_windows_are_dealt_in_turn_and_a_rare_class_is_added(monkeypatch):
    windows = [((1, 0.99 - k / 200),) for k in range(50)]
    rare = ((2, 0.6),)
    sample, _ = drawn(monkeypatch, [[rare, *windows[::-1], ((2, 0.55),)]])
    assert sample.held_out == windows[1:40:2] and sample.fit == [*windows[:40:2], rare]
    assert [each.window for each in sample.rare] == [rare]


def test_a_class_that_is_held_out_or_never_sure_is_not_rare(monkeypatch):
    sample, _ = drawn(monkeypatch, [[((1, 0.9),), ((1, 0.8),), ((2, 0.3),)]])
    assert (sample.rare, len(sample.fit)) == ([], 2)


@pytest.mark.parametrize(("files", "read", "each"), [(1, 1, 30), (5, 5, 6), (60, 15, 2)])
def test_the_search_is_spread_over_the_files_within_its_budget(monkeypatch, files, read, each):
    given = [[((1, 0.9 - k / 1000),)] * 50 for k in range(files)]
    _, searched = drawn(monkeypatch, given, macs=calibration._SEARCH_MACS / 100**2 / 30)
    assert (len(set(searched)), len(searched)) == (read, read * each)


@pytest.mark.parametrize("windows", [[((1, 0.9),)], [((1, 0.9),), (), ()]])
def test_objects_in_one_window_are_too_few(monkeypatch, windows):
    with pytest.raises(SwathError, match="has too few windows"):
        drawn(monkeypatch, [windows])


@pytest.mark.parametrize(
    ("images", "names"), [(["b.hdr"], ["b.hdr"]), ([], ["all"]), (None, ["all"])]
)
def test_annotations_choose_among_a_folders_files(monkeypatch, tmp_path, images, names):
    dataset = SimpleNamespace(images=images, file_of=lambda image, folder: folder / image)
    monkeypatch.setattr(calibration, "read_coco", lambda path: dataset)
    monkeypatch.setattr(calibration, "cubes_in", lambda folder: [folder / "all"])
    files = calibration.calibration_files(["one.hdr", tmp_path], None if images is None else "a")
    assert files == [Path("one.hdr"), *(tmp_path / name for name in names)]


def shown(monkeypatch, proposals, quick=False):
    """Return, by head, the shape that it is calibrated on and whether it rounds to nearest."""
    monkeypatch.setattr(calibration, "propose", lambda *_: np.zeros((proposals, 4)))
    monkeypatch.setattr(
        calibration,
        "calibrate",
        lambda part, batch, quick, plain: SimpleNamespace(ranges={}, seen=(batch.shape, quick)),
    )
    stages = SimpleNamespace(trunk=len, pool=lambda head, boxes: np.zeros((len(boxes), 3, 3, 4)))
    staged = SimpleNamespace(model=MODEL, rules=Rules(adaptive_pooling=True), side=128)
    staged.find = lambda *_: SimpleNamespace(boxes=np.zeros((500, 4)))
    depths = {"box1": 36, "box2": 4, "mask": 4}
    heads = {head: Network.empty(Port("x", "float32", (1, n, 3, 3))) for head, n in depths.items()}
    workers = SimpleNamespace(staged=staged, stages=[stages])
    found = calibration.calibrate_pooled_heads(heads, workers, ["a"] * 4, (-2, 3), quick)
    assert all(each.ranges == {"x": (-2, 3)} for each in found.values())
    return {head: each.seen for head, each in found.items()}


def test_each_head_is_shown_a_bounded_number_of_regions_in_its_own_layout(monkeypatch):
    assert shown(monkeypatch, 1000) == {
        "box1": ((1, 36, 1, 1536), False),
        "box2": ((154, 4, 3, 3), True),
        "mask": ((160, 4, 3, 3), False),
    }


def test_rounding_with_feedback_needs_twice_as_many_boxes_as_inputs(monkeypatch):
    assert [shown(monkeypatch, count)["box1"][1] for count in (17, 18)] == [True, False]
    assert all(nearest for _, nearest in shown(monkeypatch, 18, quick=True).values())


def test_whole_stages_are_watched_on_every_box_but_only_on_the_best_masks():
    part = Network.empty(Port("x", "float32", (1,)))
    part.outputs = [Port(part.add("Relu", "x", output="y"), "float32", (1,))]
    stages = SimpleNamespace(trunk=len, head=lambda *_: None)
    stages.inputs = lambda name, boxes, value: {"x": np.array([value], np.float32)}

    def find(recorder, image, seen):
        recorder.trunk(image)
        for head in "box1", "box2", "mask":
            for value in 1, 2, 3, 4:
                recorder.head(head, range(calibration.MAX_MASKS // 4), value)

    staged = SimpleNamespace(model=MODEL, find=find)
    found = calibrate_stages({"box1": part, "mask": part}, stages, staged, ["a", "b"])
    assert (found["box1"].ranges["y"][1], found["mask"].ranges["y"][1]) == (4, 2)
