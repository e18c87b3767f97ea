"""The receiver against input that is damaged, forged, replayed or too large."""

import json
import random
import struct
import time
import tracemalloc
from dataclasses import asdict, replace

import numpy as np
import pytest
from downlink import Aboard, deliver, fields
from flight import stored_rows

from swath.formats.errors import SwathError
from swath.formats.run.finds import Find
from swath.formats.run.health import Health
from swath.formats.run.scene import read_scene
from swath.formats.run.track import Mount
from swath.runtime.downlink.datagram import MAP, NOTES, DatagramHeader, deflate, seal
from swath.runtime.downlink.notes import note
from swath.runtime.monitor import write_summary
from swath.runtime.monitor.feed import Feed

KEY = b"0123456789abcdef"
ROWS = fields(60, 50)
GOOD = [
    note("health", asdict(Health(0, "running", *[1] * 9, 0.5, 0.5, *[1] * 5))),
    ["run", "native", "int8", "tiles", 1, 2, 3, 4, None],
    note("find", asdict(Find(1, "oak", 3, 4, 2, 5, 12, 0.75, 52.1, -1.5, 3.25))),
    note("mount", asdict(Mount(30, 100))),
    ["event", 1e9, 3, "outage", "gone", 2, 0.5],
    ["pose", 5, 1e9, 52, 1, 200, 0, 0, 90],
    ["class", 2, "../../x}\\"],
    ["scene", "/etc/passwd", 100],
    ["grid", "UTM, 1, 1, 5e5, 4e6, 2, 2, 16, North", None, None, None, [1, 0, 0, 0, -1, 0]],
    ["end", "complete", 70, None],
]


def datagram(kind, body, number=0, key=b"", **changes):
    return seal(
        replace(DatagramHeader(kind, 7, number, int(time.time()), 50, 6), **changes), body, key
    )


def piece(first=0, lines=2, left=0, samples=50, step=(1, 1), cells=bytes([3] * 100)):
    return struct.pack("!IHIIBB", first, lines, left, samples, *step) + deflate(cells)


def notes(*each):
    return deflate(json.dumps(each).encode())


def flight(path, key):
    aboard = Aboard(path, 50, tuple("abcdef"), 500, key)
    aboard.write(ROWS, 0.5)
    return aboard.land()


@pytest.fixture
def key_file(tmp_path):
    (tmp_path / "key").write_bytes(KEY + b"\r\n")
    return tmp_path / "key"


def test_with_a_key_forgeries_and_replays_change_nothing(tmp_path, key_file):
    real, other = flight(tmp_path / "air", KEY), flight(tmp_path / "other", KEY)
    forged = [datagram(MAP, piece(), 900, key) for key in (b"", KEY[::-1])]
    altered = [each[:30] + bytes([each[30] ^ 1]) + each[31:] for each in real]
    old = datagram(MAP, piece(), key=KEY, sent=int(time.time()) - 3600)
    got = deliver([*forged, old, *altered, *real, *real, *other], tmp_path / "g", key_file=key_file)
    assert np.array_equal(stored_rows(tmp_path / "g"), ROWS) and got.datagrams == len(real)
    assert list(got.ignored.values()) == [2 + len(real), 1, len(real), len(other)]


@pytest.mark.parametrize(
    "bad",
    [
        datagram(MAP, piece(cells=bytes(1 << 20))),
        datagram(MAP, piece(lines=4096, samples=1 << 17, step=(255, 255)), samples=1 << 17),
        datagram(MAP, piece(), samples=1 << 31),
        datagram(MAP, piece(left=1)),
        datagram(MAP, piece(step=(0, 1))),
        datagram(MAP, piece(cells=bytes([7] * 100))),
        datagram(NOTES, deflate(b"[" * 16000)),
        datagram(NOTES, deflate(b" " * (1 << 20))),
        datagram(NOTES, notes(["class", 1, "a\nsamples = 9"])),
        datagram(NOTES, notes(["class", 1, "\x1b[2J"])),
        datagram(NOTES, notes(["grid", "a} bands = {9", None, None, None, None])),
        datagram(NOTES, notes(["pose", 5, float("nan"), 52, 1, 200, 0, 0, 90])),
    ],
    ids=lambda each: str(len(each)),
)
def test_a_malformed_datagram_is_refused_before_it_costs_anything(tmp_path, bad):
    tracemalloc.start()
    got = deliver([bad], tmp_path / "ground")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert got.ignored == {"malformed": 1} and peak < 500_000
    assert not list((tmp_path / "ground").iterdir())


def test_what_is_written_is_bounded(tmp_path):
    flood = [datagram(NOTES, notes(*[GOOD[0]] * 20), k) for k in range(3, 40)]
    far = [
        datagram(MAP, piece(first=1 << 30), 1),
        datagram(NOTES, notes(["end", "died", 1 << 30, None]), 2),
    ]
    with pytest.raises(SwathError, match="--max-size"):
        deliver([datagram(MAP, piece()), *far, *flood], tmp_path / "ground", max_size=0.1)
    assert 50_000 < sum(path.stat().st_size for path in (tmp_path / "ground").iterdir()) < 100_000
    assert stored_rows(tmp_path / "ground").tolist() == [[3] * 50] * 2


def _mutated(dice, data):
    data = bytearray(data)
    for _ in range(dice.randint(1, 3)):
        at = dice.randrange(len(data) + 1)
        data[at : at + dice.choice([0, 1, 1, 4])] = dice.randbytes(dice.choice([0, 1, 1, 4]))
    return bytes(data)


def _fuzzed(dice, number):
    """Most are sealed after the damage, or the tag would keep them from the parsers."""
    odd = [
        None,
        True,
        -1,
        0,
        255,
        2**31 - 1,
        10**30,
        1e308,
        0.5,
        "",
        "\ud800",
        "{",
        [],
        {},
        [0] * 3,
    ]
    chosen = list(dice.choice(GOOD))
    way = dice.randrange(5)
    if way == 0:
        return _mutated(dice, datagram(MAP, piece(), number))
    if way == 1:
        return datagram(MAP, _mutated(dice, piece(dice.randrange(99))), number)
    if way == 2:
        return datagram(NOTES, deflate(_mutated(dice, json.dumps([chosen]).encode())), number)
    chosen[dice.randrange(len(chosen))] = dice.choice(odd)
    return datagram(NOTES, notes(chosen), number)


@pytest.mark.parametrize("seed", range(2))
def test_fuzzed_datagrams_leave_a_run_that_opens(tmp_path, seed):
    dice, folder = random.Random(seed), tmp_path / "ground"
    sent = [*(_fuzzed(dice, k) for k in range(4000)), datagram(NOTES, notes(*GOOD), 4000)]
    got = deliver(sent, folder, max_size=2)
    assert got.datagrams > 200 and got.ignored["malformed"] > 1000
    assert list(tmp_path.iterdir()) == [folder]
    assert sum(path.stat().st_size for path in folder.iterdir()) < 2e6
    assert stored_rows(folder).shape == (got.lines, 50)
    assert read_scene(folder).classes[1] == GOOD[6][2]
    json.dumps(Feed(folder).update("", 0, 0, 0), allow_nan=False)
    assert "Received by downlink" in write_summary(folder).read_text()


def test_bad_options_get_one_clear_error(tmp_path, cli):
    (tmp_path / "used").mkdir()
    (tmp_path / "used/notes.txt").write_text("short")
    here, new = "udp://127.0.0.1:0", ("-o", tmp_path / "new")
    for words, expected in (
        (("udp://:7800", *new), "is not an address"),
        ((here, "-o", tmp_path / "used"), "already exists"),
        ((here, *new, "--key", tmp_path / "used/notes.txt"), "is not a key"),
        ((here, *new, "--timeout", 0.05), "received no flight"),
    ):
        status, _, error = cli("receive", *words)
        assert status == 1 and expected in error
