"""The class map's pieces and the datagram's frame, at their edges."""

import struct

import numpy as np
import pytest

from swath.formats.errors import SwathError
from swath.runtime.downlink import Downlink, datagram
from swath.runtime.downlink.datagram import MAP, BadDatagramError, DatagramHeader, deflate
from swath.runtime.downlink.notes import pack, parse_notes
from swath.runtime.downlink.pieces import encode_map, parse_piece

HEADER = DatagramHeader(MAP, 7, 3, 99, 50, 6)


def pieces_of(rows, budget, room=400, first=30, overhead=60):
    lines, samples = range(first, first + len(rows)), rows.shape[1]

    def read(wanted):
        return rows[wanted.start - first : wanted.stop - first]

    bodies, fits = encode_map(read, lines, samples, room, overhead, budget)
    header = DatagramHeader(MAP, 7, 3, 99, samples, 255)
    return [parse_piece(header, body) for body in bodies], bodies, fits


def noise(*shape):
    return np.random.default_rng(0).integers(0, 256, shape, np.uint8)


def body(lines=3, left=0, samples=5, step=(1, 1), cells=bytes(15)):
    return struct.pack("!IHIIBB", 9, lines, left, samples, *step) + deflate(cells)


def test_the_budget_counts_each_datagrams_overhead_to_the_byte():
    rows = noise(40, 50)
    cost = sum(len(each) + 60 for each in pieces_of(rows, 1e9)[1])
    for budget, step in (cost, (1, 1)), (cost - 1, (2, 1)):
        pieces, _, fits = pieces_of(rows, budget)
        assert fits and {piece.step for piece in pieces} == {step}


def test_with_no_budget_every_line_is_still_covered_at_the_coarsest_step():
    pieces, _, fits = pieces_of(noise(5000, 3), 0)
    assert not fits and {piece.step for piece in pieces} == {(255, 255)}
    assert [(piece.first, len(piece.rows)) for piece in pieces] == [(30, 4096), (4126, 904)]


def test_pieces_hold_whole_lines_and_fill_most_of_their_room():
    pieces, bodies, _ = pieces_of(noise(400, 20), 1e9)
    assert {piece.rows.shape[1] for piece in pieces} == {20}
    assert all(300 < len(each) <= 400 for each in bodies)


@pytest.mark.parametrize("shape", [(61, 47), (2, 3001), (1, 2500)])
@pytest.mark.parametrize("budget", [1e9, 2200, 1100, 600, 300])
def test_a_coarse_pixel_has_the_class_of_its_cells_middle(shape, budget):
    rows, got = noise(*shape), np.full(shape, -1)
    pieces, *_ = pieces_of(rows, budget)
    for piece in pieces:
        place = got[piece.first - 30 :, piece.left :][: len(piece.rows), : piece.rows.shape[1]]
        assert (place == -1).all()
        place[:] = piece.rows
    middles = []
    for size, step in zip(shape, pieces[0].step, strict=True):
        cells = [range(start, start + step) for start in range(0, size, step)]
        picks = [min(int(np.median(cell)), size - 1) for cell in cells]
        middles.append(np.repeat(picks, step)[:size])
    assert np.array_equal(got, rows[np.ix_(*middles)])


@pytest.mark.parametrize(
    "bad",
    [
        body()[:10],
        body(cells=bytes(14)),
        body(cells=bytes(16)),
        body(lines=4097, samples=1, cells=bytes(4097)),
        body(lines=0, cells=b""),
        body(left=46),
        body(step=(5, 5), cells=bytes(1)),
        body() + b"x",
        body()[:-1],
        body()[:16] + b"\xff\xff\xff",
    ],
    ids=range(10),
)
def test_a_piece_that_does_not_add_up_is_malformed(bad):
    assert parse_piece(HEADER, body(left=45)).rows.shape == (3, 5)
    with pytest.raises(BadDatagramError, match="malformed"):
        parse_piece(HEADER, bad)


def test_a_piece_may_cover_a_megapixel_and_no_more():
    header = DatagramHeader(MAP, 7, 3, 99, 2000, 6)
    assert parse_piece(header, body(1024, 0, 1024, (255, 255), bytes(25))).rows.size == 2**20
    with pytest.raises(BadDatagramError):
        parse_piece(header, body(1024, 0, 1025, (255, 255), bytes(25)))


def test_inflating_stops_at_the_limit():
    assert datagram.inflate(deflate(b"abcabcabc"), 9) == b"abcabcabc"
    for limit in 8, 3:
        with pytest.raises(BadDatagramError):
            datagram.inflate(deflate(b"abcabcabc"), limit)


def test_a_datagram_of_the_wrong_size_or_version_is_named_as_such():
    longest = datagram.seal(HEADER, bytes(1200 - datagram.FRAMING_BYTES), b"")
    assert len(longest) == 1200 and datagram.unseal(longest, b"")[0] == HEADER
    for bad in longest + b"x", datagram.seal(HEADER, b"", b""), b"SW\x02" + longest[3:]:
        with pytest.raises(BadDatagramError, match="not from this version"):
            datagram.unseal(bad, b"")


def test_a_key_has_16_to_4096_bytes(tmp_path):
    path = tmp_path / "key"
    with pytest.raises(SwathError, match="cannot be read as a key file"):
        datagram.read_key(path)
    for size in 16, 4096:
        path.write_bytes(b"k" * size)
        assert datagram.read_key(path) == b"k" * size
    for size in 15, 4097:
        path.write_bytes(b"k" * size)
        with pytest.raises(SwathError, match="is not a key of 16 to 4096 bytes"):
            datagram.read_key(path)


@pytest.mark.parametrize(
    ("port", "kbps", "cause"), [(0, 56, "has port 0"), (9, 3.9, "is 3.9"), (9, 2e6, "is 2e")]
)
def test_a_downlink_needs_a_port_and_a_sane_budget(tmp_path, monkeypatch, port, kbps, cause):
    monkeypatch.setattr("swath.runtime.companion.Companion.__init__", lambda *_: None)
    with pytest.raises(SwathError, match=cause):
        Downlink(tmp_path, f"udp://127.0.0.1:{port}", kbps)


def test_notes_are_packed_only_if_both_their_text_and_their_body_fit():
    few = [["class", 2, "oak"]]
    size = len(pack(few, 999))
    assert pack(few, size) and pack(few, size - 1) is None
    assert pack(few * 1000, 999) is None


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        (["event", 5, 3, "clock", "back", 0, -3600.5], ["event", 5, 3, "clock", "back", 0, -2e10]),
        (["mount", 30, -420, True, [0, -1, 2], [0] * 3], ["mount", 30, 9, True, [0, 1], [0] * 3]),
        (["pose", 5, 9, -52, -1, -3, -4, -5, -6], ["pose", 5.5, 9, 52, 1, 3, 4, 5, 6]),
        (["class", 2, "x" * 200], ["class", 2, "x" * 201]),
        (["end", "died", 3, None], ["end", "running", 3, None]),
    ],
)
def test_each_field_of_a_note_keeps_to_its_range(good, bad):
    ((kind, values),) = parse_notes(pack([good], 999))
    assert [kind, *values.values()] == good
    with pytest.raises(BadDatagramError):
        parse_notes(pack([good, bad], 999))
