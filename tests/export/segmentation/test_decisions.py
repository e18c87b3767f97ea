"""What an export of a segmentation network tolerates, assumes and makes the default."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from swath.export.graph.network import Network, image_port
from swath.export.segmentation import default_mode, sample
from swath.export.segmentation.assumptions import attainable_precision, note_assumptions
from swath.export.segmentation.comparison import check_logits
from swath.export.steps.build import Build
from swath.formats.errors import SwathError
from swath.formats.model.folder import Continuous, GateWindow, Model
from swath.formats.normalisation import Normalisation, unchanged

SLIDING, GATED = Continuous(8, 4, 20), Continuous(8, 4, 20, GateWindow(4, 2))


def build_of(op="Conv", **fields):
    network = Network.empty(image_port("x", 2))
    weights = [network.constant(np.eye(2)[..., None, None], "f4")] * (op == "Conv")
    network.outputs = [image_port(network.add(op, "x", *weights), 2)]
    model = Model(Path("model"), "any", 2, None, unchanged(2), ("a", "b"), 20, ())
    return Build(replace(model, **fields), network)


def two_classes(rare):
    """Logits of 1000 pixels, from 10 to 50."""
    is_rare = np.arange(1000) < rare
    return np.stack([~is_rare, is_rare])[None, :, None] * 40.0 + 10


def test_a_gap_is_measured_against_the_range_of_the_logits():
    wanted = two_classes(5)
    assert check_logits("a", "ours", wanted - 0.02, "theirs", wanted) == pytest.approx(0.0005)
    for gap in 0.05, np.nan:
        with pytest.raises(SwathError, match="ours differs from theirs by"):
            check_logits("a", "ours", wanted + gap, "theirs", wanted)


@pytest.mark.parametrize(
    ("rare", "flipped", "said"),
    [
        (500, 20, None),
        (500, 21, r"2\.1% of the pixels\."),
        (40, 10, None),
        (40, 11, r"27\.5% of the pixels of output 1"),
        (8, 8, None),
    ],
)
def test_near_ties_may_change_a_few_pixels_but_not_much_of_a_class(rare, flipped, said):
    wanted, actual = two_classes(rare), two_classes(rare)
    actual[..., :flipped] = actual[:, ::-1, :, :flipped]
    if said:
        with pytest.raises(SwathError, match=said):
            check_logits("a", "ours", actual, "theirs", wanted, jumps=True)
    else:
        assert check_logits("a", "ours", actual, "theirs", wanted, jumps=True) == 0


@pytest.mark.parametrize(
    ("op", "reason", "asked", "given", "note"),
    [
        ("Conv", None, "int8", "int8", None),
        ("Relu", None, "fp16", "fp16", None),
        ("Relu", None, "int8", "fp32", "it has no convolution over the image"),
        ("Conv", "it has trees", "int8", "fp32", "it has trees"),
        ("Conv", "it has trees", "fp32", "fp32", None),
    ],
)
def test_a_network_with_nothing_to_quantise_stays_in_fp32(op, reason, asked, given, note):
    build, imported = build_of(op), SimpleNamespace(plain=SimpleNamespace(float_only=reason))
    assert attainable_precision(build, imported, asked, "a") == given
    assert build.model.report.not_quantised == note
    if reason:
        with pytest.raises(SwathError, match="must stay in FP32: it has trees"):
            attainable_precision(build, imported, "fp16", "a")


def plain(height=None, patch=None):
    source = SimpleNamespace(size=lambda _: height)
    return SimpleNamespace(patch=patch, assumed={}, input=source, in_pieces=False)


@pytest.mark.parametrize(
    ("file", "own_tile", "given", "geometry", "said"),
    [
        (plain(patch=(5, 5)), False, False, None, "for tile mode only"),
        (plain(20), False, False, None, "the file's own"),
        (None, True, False, None, "the file's own"),
        (None, True, True, SLIDING, "as given"),
        (plain(), False, False, SLIDING, "does not change the answer"),
        (plain(), False, False, GATED, "a GUESS"),
        (None, False, False, None, "a GUESS"),
    ],
)
def test_the_report_says_where_the_tile_came_from(caplog, file, own_tile, given, geometry, said):
    build = build_of(continuous=geometry)
    imported = SimpleNamespace(plain=file, own_tile=own_tile, normalisation=unchanged(2))
    note_assumptions(build, imported, given, "a")
    assumed = build.model.report.assumed
    assert said in assumed["tile"] and bool(caplog.text) == (said == "a GUESS")
    assert assumed["normalisation"] == "none, the file's own"


def test_the_report_says_that_a_normalisation_was_given():
    build = build_of(normalisation=Normalisation(mean=(3, 4), std=(5, 6)))
    note_assumptions(build, SimpleNamespace(plain=None, normalisation=None), True, "a")
    assert build.model.report.assumed["normalisation"] == "each band's mean and deviation, as given"


@pytest.mark.parametrize(
    ("geometry", "wrong", "sees_edges", "mode"),
    [
        (GATED, (34, 30), False, "continuous"),
        (GATED, (36, 30), False, "tiles"),
        (GATED, (90, 200), True, "continuous"),
        (GATED, (110, 200), True, None),
        (GATED, (36, 30), True, None),
        (GATED, None, False, "tiles"),
        (SLIDING, None, False, "continuous"),
        (SLIDING, None, True, None),
    ],
)
def test_continuous_mode_must_do_as_well_as_moved_tiles(
    monkeypatch, geometry, wrong, sees_edges, mode
):
    """`wrong` counts, of 1000 pixels, those that continuous mode and moved tiles change."""

    def segment_each(model, images, mode, **_):
        classes = np.zeros(images.shape[:3], np.uint8)
        count = wrong[0] if mode == "continuous" else wrong[1] if images.shape[1] == 1000 else 0
        classes[0, classes.shape[1] - count :] = 1
        return classes

    monkeypatch.setattr(default_mode, "segment_each", segment_each)
    monkeypatch.setattr(default_mode, "depends_on_tile_edges", lambda *_: sees_edges)
    build = build_of(continuous=geometry)
    default_mode.choose_default_mode(build, np.zeros((1010, 30, 2)) if wrong else None)
    assert (build.model.continuous and build.model.default_mode) == mode
    if mode and wrong:
        assert build.model.report.continuous.agreement_of_moved_tiles == pytest.approx(
            1 - wrong[1] / 1000
        )


@pytest.mark.parametrize(("geometry", "said"), [(SLIDING, "gives 8"), (None, "gives no stream")])
def test_a_fitted_look_ahead_must_be_kept(geometry, said):
    default_mode.keep_look_ahead(build := build_of(continuous=SLIDING), 8, "a")
    assert build.model.default_mode == "continuous"
    with pytest.raises(SwathError, match=f"look 7 lines ahead, but {said}"):
        default_mode.keep_look_ahead(build_of(continuous=geometry), 7, "a")


def test_the_stored_crops_hold_both_classes_even_from_the_last_corner():
    side = sample.CROP
    tiles = np.zeros((2, 2 * side, 2 * side, 2), np.float32)
    tiles[..., 0] = 1
    tiles[1, side:, side:, 1] = 2
    crops = sample._most_varied(build_of(tile=2 * side), tiles)
    assert crops.shape == (2, side, side, 2) and crops.argmax(3).mean((1, 2)).tolist() == [0, 1]
