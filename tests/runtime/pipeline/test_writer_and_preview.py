"""What the last stage writes and counts: rows, objects, latencies and the preview."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

from swath.runtime.pipeline import writer
from swath.runtime.pipeline.logbook import latency
from swath.runtime.pipeline.preview import Preview, preview_bands
from swath.runtime.pipeline.results import Rows
from swath.runtime.pipeline.strips import Strip
from swath.runtime.pipeline.writer import Listeners, ResultWriter


@dataclass
class Found:
    name: str
    id: int = 0


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=500.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(writer, "time", clock)
    monkeypatch.setattr(latency, "time", clock)
    return clock


def rows(first, stop, arrival=499.75, objects=()):
    classes = np.arange(first, stop, dtype=np.uint8)[:, None].repeat(2, 1)
    return Rows(first, classes, np.broadcast_to(arrival, stop - first), objects)


def test_every_line_after_the_kept_ones_gets_one_row_and_is_counted_once(clock):
    heard = []

    def on_rows(first, block):
        heard.extend(enumerate(block[:, 0].tolist(), first))

    out = ResultWriter(2, None, Listeners(on_rows), start=5)
    out.write(rows(1, 4))
    out.write(rows(4, 8, [0, 499.5, np.nan, 499.75]))
    out.write(rows(11, 13))
    out.blank_to(9)
    out.blank_to(600)
    out.close(603)
    assert heard == list(enumerate([5, 6, 7, 0, 0, 0, 11, 12] + [0] * 587, 5))
    assert (out.lines_out, out.lines_dropped, out.next_line) == (9, 594, 600)
    assert out.latency.summary().max == 500


def test_objects_are_numbered_on_from_the_kept_ones_which_are_not_written_again(clock):
    logged, heard = [], []
    log = SimpleNamespace(count=7, append=lambda *entry: logged.append(entry))
    image = SimpleNamespace(lines=99, write=lambda *_: None)
    folder = SimpleNamespace(classes=image, layers={}, objects=log)
    out = ResultWriter(2, folder, Listeners(on_objects=heard.append), start=5)
    out.write(rows(3, 6, objects=[Found("old")]))
    out.write(rows(6, 8))
    out.write(rows(8, 9, objects=[Found("a"), Found("b")]))
    out.write(rows(9, 10, objects=[Found("c")]))
    assert logged == [(8, [Found("a", 8), Found("b", 9)]), (9, [Found("c", 10)])]
    assert (heard, out.objects) == ([objects for _, objects in logged], 10)


def test_dropped_lines_are_warned_of_at_once_and_then_now_and_again(clock, caplog):
    out = ResultWriter(2, None, Listeners(), start=0)
    out.write(rows(0, 4))
    for line, seconds in [(7, 0), (9, 1), (14, 60)]:
        clock.now += seconds
        out.blank_to(line)
    assert [text.split(" lines")[0] for text in caplog.messages] == [
        "3 of the first 7",
        "10 of the first 14",
    ]


def test_the_recent_latency_is_the_worst_of_the_last_two_seconds_with_results(clock):
    histogram, seen = latency.LatencyHistogram(), []
    for now, worst in [(500.1, 90), (500.5, 20), (500.9, 10), (501.2, 30), (507, 5), (508, 4)]:
        clock.now = now
        histogram.add(np.array([1.0, worst]))
        seen.append(histogram.recent())
    assert seen == [90, 90, 90, 90, 30, 5]


@pytest.mark.parametrize(
    ("bands", "centres", "names"),
    [
        (3, None, {0: "band 0", 1: "band 1", 2: "band 2"}),
        (60, None, {50: "band 50", 30: "band 30", 10: "band 10"}),
        (5, (450, 560, 660, 750, 900), {4: "900 nm", 2: "660 nm", 1: "560 nm"}),
        (5, (450, 560, 660, 750, 920), {2: "660 nm", 1: "560 nm", 0: "450 nm"}),
        (6, range(1000, 1600, 100), {5: "1500 nm", 3: "1300 nm", 1: "1100 nm"}),
    ],
)
def test_the_preview_shows_infrared_or_else_true_colour_or_else_a_spread(bands, centres, names):
    assert list(preview_bands(bands, centres).items()) == list(names.items())


def previewed(strips, step=1, keep=0, z_scores=False):
    written = []
    image = SimpleNamespace(write=lambda first, picture: written.append((first, picture)))
    folder = SimpleNamespace(add_image=lambda *given: setattr(image, "given", given) or image)
    scene = SimpleNamespace(preview_step=step, preview_samples=5)
    preview = Preview(folder, scene, [0], z_scores, keep)
    for strip in strips:
        preview.add_strip(strip)
    preview.flush()
    assert image.given[1] == 15
    return image.given[3], [(first, picture[..., 0].tolist()) for first, picture in written]


@pytest.mark.parametrize(
    ("values", "z_scores", "shown"),
    [
        (np.uint8([0, 7, 255]), False, [1, 7, 255]),
        (np.int8([-128, -3, 127]), False, [1, 125, 255]),
        (np.float32([-9, -1.5, 0, 3, 9]), True, [1, 80, 128, 224, 255]),
        (np.float32([-1, 0.0625, 0.25, 4]), False, [1, 63, 127, 255]),
    ],
)
def test_every_encoding_is_shown_from_1_to_255(values, z_scores, shown):
    strip = Strip(values[None, :, None], np.ones((1, len(values)), bool), None, 0, 1)
    assert previewed([strip], z_scores=z_scores)[1] == [(0, [shown])]


def test_the_preview_takes_every_third_line_after_the_kept_ones_and_blanks_no_data():
    def strip(first, count):
        lines = np.add.outer(10 * np.arange(first, first + 5), np.arange(4)).astype(np.uint8)
        return Strip(lines[..., None], lines != 123, None, first, count)

    strips = [strip(0, 5), strip(5, 5), strip(10, 5), strip(16, 2), strip(18, 4)]
    written = [(3, [[90, 93]]), (4, [[120, 0]]), (6, [[180, 183], [210, 213]])]
    assert previewed(strips, step=3, keep=7) == (3, written)
