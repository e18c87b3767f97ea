"""Deadlines, pauses and damage on a pipe of the test's own, on a fake clock."""

import os
import select
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
from framed_bytes import VALUES, done, greeting, lines

from swath.formats.cubes.envi.layout import layout_of
from swath.formats.errors import SwathError
from swath.runtime.sources import pipe as bare
from swath.runtime.sources import records
from swath.runtime.sources.framed import piped
from swath.runtime.sources.pipe import PipeSource, open_pipe
from swath.runtime.sources.records import Inlet, RecordReader

pytestmark = pytest.mark.timeout(20)
FIELDS = {"samples": "6", "bands": "5", "data type": "12", "interleave": "bil", "byte order": "0"}


def layout(**changes):
    fields = FIELDS | {key.replace("_", " "): value for key, value in changes.items()}
    return layout_of(fields, "test", growing=True)


class Pipe:
    """A wait on an empty pipe moves the clock instead of taking time."""

    now = 500.0

    def __init__(self, monkeypatch, stack):
        self._reading, writing = os.pipe()
        stack.callback(os.close, self._reading)
        self.writer = stack.enter_context(os.fdopen(writing, "wb", 0))
        for module in (bare, records, piped):
            monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: self.now))
        waits = SimpleNamespace(register=lambda *_: None, poll=self._poll)
        monkeypatch.setattr(records, "select", SimpleNamespace(poll=lambda: waits, POLLIN=1))
        self.inlet, self.heard = Inlet(self._reading), []
        monkeypatch.setattr(bare, "Inlet", lambda _: self.inlet)
        monkeypatch.setattr(bare, "os", SimpleNamespace(isatty=lambda _: False))

    def _poll(self, milliseconds):
        ready = select.select([self._reading], [], [], 0)[0]
        self.now += 0 if ready else milliseconds / 1000
        return ready

    def open(self, content=b"", layout=None, lossless=False):
        self.writer.write(content)
        self.source = open_pipe(layout, lossless, wait=3)
        self.source.listener = lambda kind, message, line: self.heard.append((kind, message))
        return self.source

    def read(self, content=b"", timeout=0.25):
        if content:
            self.writer.write(content)
        self.out, self.times = np.zeros((1, 5, 6), np.uint16), np.zeros((1, 2))
        got = self.source.read(self.out, self.times, timeout)
        return got and (got.first, got.count)


@pytest.fixture
def pipe(monkeypatch):
    with ExitStack() as stack:
        yield Pipe(monkeypatch, stack)


def test_looking_ahead_takes_no_more_than_was_asked_and_waits_only_if_short(pipe):
    pipe.writer.write(b"abcdefghij")
    assert [pipe.inlet.peek(count, 502) for count in (2, 4)] == [b"ab", b"abcd"]
    room = bytearray(20)
    assert (pipe.inlet.receive(memoryview(room), 1), pipe.now) == (4, 500)
    assert (pipe.inlet.peek(9, 502), pipe.now) == (b"efghij", 502)
    pipe.inlet.skip(6)
    assert (pipe.inlet.receive(memoryview(room), 1.5), pipe.now) == (0, 503.5)


def test_a_record_is_finished_in_another_buffer_after_its_deadline(pipe):
    reader, first, second = RecordReader(pipe.inlet.receive), bytearray(5), bytearray(5)
    pipe.writer.write(b"abc")
    assert not reader.fill(memoryview(first), 502.5)
    assert (reader.unfinished, pipe.now) == (3, 502.5)
    pipe.writer.write(b"defg")
    assert reader.fill(memoryview(second), 0) and second == b"abcde"


def test_a_terminal_is_refused(pipe):
    bare.os.isatty = lambda _: True
    with pytest.raises(SwathError, match="is a terminal"):
        pipe.open(layout=layout())


@pytest.mark.parametrize("changes", [{"interleave": "bsq"}, {"file_compression": "1"}])
def test_frames_that_are_compressed_or_bsq_are_refused(pipe, changes):
    assert PipeSource(pipe.inlet, layout(interleave="bsq", bands="1"), True).bands == 1
    with pytest.raises(SwathError, match="cannot be compressed or BSQ"):
        pipe.open(layout=layout(**changes))


@pytest.mark.parametrize("content", [b"", b"SWTH", greeting(centres=[1, 2, 3, 4, 5])[:-1]])
def test_a_greeting_is_waited_for_as_long_as_asked(pipe, content):
    with pytest.raises(SwathError, match="no greeting came within 3 s"):
        pipe.open(content)
    assert pipe.now == 503


def test_bare_frames_follow_the_headers_offset_and_may_begin_like_a_greeting(pipe):
    source = pipe.open(b"SW", layout(header_offset="7"))
    assert (pipe.read(), pipe.now) == ((0, 0), 500.25)
    assert pipe.read(b"ath!!" + VALUES[:2].tobytes()) == (0, 1)
    assert np.array_equal(pipe.out[0], VALUES[0]) and pipe.times.tolist() == [[500.25, 0]]
    pipe.writer.close()
    assert (pipe.read(), pipe.read(), source.lines) == ((1, 1), None, 2)


@pytest.mark.parametrize("lossless", [False, True])
def test_a_long_pause_within_a_live_frame_is_a_fault_until_one_falls_between_two(pipe, lossless):
    pipe.open(layout=layout(), lossless=lossless)
    pipe.read(bytes(60))
    pipe.read(timeout=5)
    pipe.read(bytes(20), timeout=0.125)
    assert pipe.heard == []
    pipe.read(timeout=5)
    pipe.read(timeout=5)
    pipe.read(bytes(40))
    pipe.read(timeout=5)
    pipe.read(timeout=5)
    said = [("fault", "paused 20 bytes into a frame"), ("recovery", "paused between two frames")]
    assert [(kind, text.split(";")[0]) for kind, text in pipe.heard] == ([] if lossless else said)


def test_framed_lines_carry_their_stamps_and_the_end_counts_those_lost(pipe):
    source = pipe.open(greeting() + lines(3, 4))
    assert (pipe.read(), pipe.now, pipe.times.tolist()) == ((0, 1), 500, [[500, 3]])
    assert pipe.read() == (1, 1) and 500 < pipe.now < 500.25
    pipe.now = 600
    assert (pipe.read(), pipe.now) == ((2, 0), 600.25)
    assert (pipe.read(done(9)), source.lines, pipe.heard) == (None, 6, [])


@pytest.mark.parametrize("split", [1, 4, 7])
def test_a_record_whose_start_trails_a_heap_of_garbage_is_found(pipe, split):
    pipe.open(greeting() + lines(0))
    pipe.read()
    assert pipe.read(b"?" * 40 + lines(1)[:split]) == (1, 0)
    assert pipe.read(lines(1)[split:]) == (1, 1) and np.array_equal(pipe.out[0], VALUES[1])


def test_garbage_is_given_up_on_after_some_frames_worth_in_a_row(pipe, monkeypatch):
    monkeypatch.setattr(piped, "_MAX_GARBLED_BYTES", 500)
    pipe.open(greeting())
    for number in range(2):
        assert pipe.read(b"?" * 1400 + lines(number)) == (number, 1)
    with pytest.raises(SwathError, match="has sent 1500 bytes with no whole LINE of 60 bytes"):
        pipe.read(b"?" * 1500 + lines(2))


@pytest.mark.parametrize("cut", [6, 20, 31, 40, 60])
def test_a_greeting_that_was_cut_short_costs_no_line(pipe, cut):
    hello = greeting(centres=[400, 500, 600, 700, 800])
    pipe.open(hello + lines(0) + hello[:cut] + lines(1, 2))
    assert [pipe.read() for _ in range(3)] == [(0, 1), (1, 1), (2, 1)]
    assert [kind for kind, _ in pipe.heard] == ["fault", "recovery"]


def test_a_restarted_sender_may_repeat_a_number_or_skip_as_far_as_its_stamps_explain(pipe):
    pipe.open(greeting() + lines(5) + greeting() + lines(5) + greeting() + lines(9005))
    assert [pipe.read() for _ in range(3)] == [(0, 1), (1, 1), (9001, 1)]


@pytest.mark.parametrize("tail", [lines(1)[:10], lines(1)[:50], greeting()[:28]])
def test_an_end_within_a_record_is_refused_after_the_whole_lines(pipe, tail):
    pipe.open(greeting() + lines(0) + tail)
    pipe.writer.close()
    assert pipe.read() == (0, 1)
    with pytest.raises(SwathError, match="ended within line 1"):
        pipe.read()
