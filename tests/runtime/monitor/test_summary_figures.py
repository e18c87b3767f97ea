"""The report's pictures and plots, read back from their SVG."""

import base64
import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

from swath.formats.run.folder import PREVIEW, RunFolder
from swath.formats.run.layers import CONFIDENCE
from swath.formats.run.scene import Scene
from swath.runtime.monitor import summary_figures
from swath.runtime.monitor.layers import PreviewLayers
from swath.runtime.monitor.summary_figures import flight_pictures, time_plot

DICE = np.random.default_rng(0)
CLASSES, SURE = DICE.integers(1, 4, (200, 24), np.uint8), DICE.integers(1, 256, (200, 24), np.uint8)


def layers_of(path, lines=200, preview=None, detector=False):
    """A RUN whose preview holds every other line and sample."""
    with RunFolder(path, {}, False) as folder:
        folder.start(24, "abc", 0)
        bands = () if preview is None else ("r", "g", "b")
        folder.write_scene(Scene("camera", 24, None, tuple("abc"), None, 2, bands))
        folder.classes.write(0, CLASSES[:lines])
        if detector:
            folder.start_objects(24, {1: "b", 2: "c"}, 1, 0)
        if preview is not None:
            folder.start_layer(CONFIDENCE, 24, 0, None)
            folder.layers[CONFIDENCE].write(0, SURE[:lines])
            image = folder.add_image(PREVIEW, 36, {}, 0)
            image.write(0, preview)
            image.commit()
        folder.commit()
    return PreviewLayers(path)


def drawings(html):
    return [ElementTree.fromstring(each) for each in re.findall("<svg.*?</svg>", html)]


def picture(html, layer, mode=None):
    images = (svg.find(f"image[@class='{layer}']") for svg in drawings(html))
    files = (io.BytesIO(base64.b64decode(each.get("href").split(",")[1])) for each in images)
    return np.concatenate([np.array(Image.open(file).convert(mode or "P")) for file in files])


def plain(rows=100):
    return np.full((rows, 12, 3), 9, np.uint8)


@pytest.mark.parametrize(("pixels", "step"), [(1200, 2), (1199, 4), (140, 6)])
def test_a_long_flight_is_thinned_and_cut_into_columns(tmp_path, monkeypatch, pixels, step):
    monkeypatch.setattr(summary_figures, "MAX_PIXELS", pixels)
    html = flight_pictures(layers_of(tmp_path, preview=plain()), [])
    assert np.array_equal(picture(html, "classes"), CLASSES[::step, ::step])
    assert np.array_equal(picture(html, "confidence", "L"), SURE[::step, ::step])
    boxes = np.array([svg.get("viewBox").split() for svg in drawings(html)], int)
    assert len(boxes) == 4 and (boxes[:, 2] == 24).all()  # side by side, wider than they are tall
    assert boxes[:, 1].tolist() == [0, *boxes[:-1, 3].cumsum()]
    assert 200 <= boxes[:, 3].sum() < 200 + step
    for svg, (_, top, width, height) in zip(drawings(html), boxes, strict=True):
        places = {tuple(int(each.get(k)) for k in ("y", "width", "height")) for each in svg}
        assert places == {(top, width, height)}


def test_a_box_is_outlined_in_each_column_that_it_touches(tmp_path):
    spans = {"red": (10, 50), "green": (95, 104), "blue": (150, 160)}
    boxes = [((3, top, 7.5, bottom), colour) for colour, (top, bottom) in spans.items()]
    columns = drawings(flight_pictures(layers_of(tmp_path), boxes))
    strokes = [[path.get("stroke") for path in svg.iter("path")] for svg in columns]
    assert strokes == [["red"], ["green"], ["green"], ["blue"]]


@pytest.mark.parametrize(("detector", "first"), [(False, 255), (True, 0)])
def test_classes_have_the_legends_colours_and_a_background_is_clear(tmp_path, detector, first):
    layers = layers_of(tmp_path, detector=detector)
    pixels = picture(flight_pictures(layers, []), "classes", "RGBA")
    for entry, alpha in zip(layers.legend(), (first, 255, 255), strict=True):
        wanted = [*bytes.fromhex(entry.colour[1:]), alpha]
        assert (pixels[CLASSES[::2, ::2] == entry.value] == wanted).all()


@pytest.mark.parametrize(
    ("preview", "offered", "shown"),
    [(None, ["classes"], "classes"), (plain(), ["colour", "overlay", "classes"], "overlay")],
)
def test_only_the_layers_that_exist_are_offered(tmp_path, preview, offered, shown):
    html = flight_pictures(layers_of(tmp_path, preview=preview), [])
    assert re.findall(r'<input[^>]* id="(\w+)"', html)[:3] == offered
    assert re.findall(r'id="(\w+)" checked', html) == [shown]


def test_each_band_is_stretched_without_its_outliers_and_no_data_stays_black(tmp_path):
    levels = np.repeat([100, 110, 120, 140], 300).reshape(100, 12)
    preview = np.stack([levels, levels // 2, levels // 20], 2).astype(np.uint8)
    preview[0, 0], preview[-1, -1], preview[1:10] = 1, 255, 0
    colour = picture(flight_pictures(layers_of(tmp_path, preview=preview), []), "colour", "RGB")
    wanted = [[0, 0, 64], [64, 64, 64], [128, 128, 128], [255, 255, 191]]  # blue is nearly flat
    np.testing.assert_allclose(colour[[20, 40, 60, 80], 5], wanted, atol=1)
    assert not colour[1:10].any()


@pytest.mark.parametrize(
    ("lines", "previewed", "rows"), [(199, 100, 100), (200, 90, 90), (150, 100, 75), (200, 60, 100)]
)
def test_rows_wait_for_the_preview_unless_it_is_far_behind(
    tmp_path, monkeypatch, lines, previewed, rows
):
    monkeypatch.setattr("swath.runtime.monitor.layers._PREVIEW_LAG", 40)
    layers = layers_of(tmp_path, lines, plain(previewed))
    assert layers.rows() == rows
    assert np.array_equal(layers.classes(range(5, 20, 3)), CLASSES[10:40:6, ::2])


def plotted(**series):
    """Returns the drawing, its axes, and each curve's strokes as shares of the axes."""
    (svg,) = drawings(time_plot("Title", {k: np.array(v, float) for k, v in series.items()}))
    axes, *paths = (path.get("d") for path in svg.iter("path"))
    left, top, bottom, right = map(float, re.findall(r"\d+", axes))
    curves = [
        [
            (
                move,
                round((float(x) - left) / (right - left), 3),
                *(round((bottom - float(y)) / (bottom - top), 3) for y in ys),
            )
            for move, x, *ys in re.findall(r"([ML])([-\d.]+) ([-\d.]+)V([-\d.]+)", path)
        ]
        for path in paths
    ]
    return svg, (left, top, bottom, right), curves


def test_series_share_one_scale_and_a_gap_lifts_the_pen():
    *_, (one, other) = plotted(one=[10, 20, np.nan, 5, 30], other=[40, 0, 0, 0, 8])
    assert [each[:3] for each in one] == [
        ("M", 0, 0.25),
        ("L", 0.25, 0.5),
        ("M", 0.75, 0.125),
        ("L", 1, 0.75),
    ]
    assert [each[2] for each in other] == [1, 0, 0, 0, 0.2]


def test_a_long_series_keeps_a_spike_and_a_dip_of_one_second():
    values = np.full(5000, 4.0)
    values[1234], values[4321] = 10, 1
    *_, (curve,) = plotted(values=values)
    odd = [(round(x, 2), high, low) for _, x, high, low in curve if high != low]
    assert len(curve) < 500 and odd == [(0.25, 1, 0.4), (0.86, 0.4, 0.1)]


def test_labels_stand_outside_the_axes_and_keys_do_not_overlap():
    svg, (left, top, bottom, right), _ = plotted(one=[1, 1234.5, 2], other=[0, 0, 0])
    at = {each.text: (float(each.get("x")), float(each.get("y"))) for each in svg.iter("text")}
    for label, level in ("1230", top), ("0", bottom):
        assert left - 13 < at[label][0] < left and level < at[label][1] < level + 13
    assert at["3 s"][0] == right and bottom + 13 < at["3 s"][1] < int(svg.get("viewBox").split()[3])
    one, other = (int(re.search(r"M(\S+) 8h20", p.get("d"))[1]) for p in [*svg.iter("path")][1:])
    assert left < one < one + 20 < at["one"][0] < other - 100 < other + 20 < at["other"][0] < 400


def test_a_series_of_zeros_lies_on_the_axis():
    assert [each[2] for each in plotted(lost=[0, 0, 0])[2][0]] == [0, 0, 0]
