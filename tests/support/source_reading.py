"""Reads a source as the pipeline does."""

import time

import numpy as np

TIMEOUT = 30


def read_once(source, timeout=0.02, room=3):
    """A new buffer each time, as a caller may bring."""
    out = np.full((room, source.bands, source.samples), 99, source.dtype)
    times = np.full((room, 2), np.nan)
    return source.read(out, times, timeout), out, times


def collect(source, limit=None):
    """Line numbers, lines and times, up to the end of the flight or to `limit` lines."""
    numbers, lines, stamps = [], [], []
    deadline = time.monotonic() + TIMEOUT
    while limit is None or len(numbers) < limit:
        assert time.monotonic() < deadline, f"only lines {numbers} came"
        got, out, times = read_once(source)
        if got is None:
            break
        numbers += range(got.first, got.first + got.count)
        lines += list(out[: got.count])
        stamps += list(times[: got.count])
    return numbers, np.array(lines), np.array(stamps)


def listen(source):
    """The list to which each (kind, message) that the source announces is added."""
    heard = []
    source.listener = lambda kind, message, line: heard.append((kind, message))
    return heard


def outages(source):
    """Each line's number and outage, to the end of the flight."""
    found, deadline = [], time.monotonic() + TIMEOUT
    while got := read_once(source, room=1)[0]:
        assert time.monotonic() < deadline, f"only {found} came"
        found += [(got.first, got.outage)] * got.count
    return found
