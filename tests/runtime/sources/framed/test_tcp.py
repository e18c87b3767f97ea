"""The senders here pack their own bytes, as docs/sources.md gives them."""

import contextlib
import math
import socket
import threading

import pytest
from framed_bytes import VALUES, done, greeting, lines
from numpy.testing import assert_array_equal
from source_reading import TIMEOUT, collect, listen, outages, read_once

from swath.formats.errors import SwathError
from swath.runtime.sources import open_source


@contextlib.contextmanager
def sender(*connections):
    """Serves each connection's bytes and hangs up. A list may hold events to wait for."""

    def serve():
        for script in connections:
            with contextlib.suppress(OSError), listener.accept()[0] as peer:
                for step in script if isinstance(script, list) else [script]:
                    peer.sendall(step) if isinstance(step, bytes) else step.wait(TIMEOUT)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"tcp://127.0.0.1:{listener.getsockname()[1]}"


def test_gaps_stamps_and_the_end():
    centres = (400, 500, 600, 700, 800)
    script = greeting(centres=centres) + lines(700, 701, 704) + done(707)
    with sender(script) as address, open_source(address) as source:
        assert (source.live, source.wavelengths_nm, source.ignore_value) == (True, centres, None)
        numbers, values, times = collect(source)
        assert read_once(source)[0] is None
    assert (numbers, source.lines, list(times[:, 1])) == ([0, 1, 4], 7, [700, 701, 704])
    assert_array_equal(values, VALUES[numbers])


@pytest.mark.parametrize("cut", [0, 10, 24, 50])
def test_a_stall_times_out_and_loses_nothing(cut):
    resume, rest = threading.Event(), lines(0, 1) + done(2)
    with sender([greeting() + rest[:cut], resume, rest[cut:]]) as to, open_source(to) as source:
        assert [read_once(source)[0].count for _ in range(3)] == [0, 0, 0]
        resume.set()
        assert_array_equal(collect(source)[1], VALUES[:2])


@pytest.mark.parametrize("damage", [b"", lines(2)[:9], lines(2)[:50], b"x" * 99, lines(1)])
def test_it_reconnects_after_a_break_or_garbage(damage, caplog):
    scripts = greeting() + lines(0, 1) + damage, greeting()[:9], greeting() + lines(5, 6) + done(7)
    with sender(*scripts) as address, open_source(address) as source:
        numbers, values, _ = collect(source)
    assert numbers == [0, 1, 5, 6] and "the link broke" in caplog.text
    assert_array_equal(values, VALUES[numbers])


def test_a_restarted_camera_carries_on_after_the_last_line():
    scripts = greeting() + lines(0, 1, 2), greeting() + lines(0, 2) + done(3)
    with sender(*scripts) as address, open_source(address) as source:
        heard, found = listen(source), outages(source)
    restart = "the camera restarted: its counter went from 2 to 0"
    assert found == [(0, None), (1, None), (2, None), (3, restart), (5, None)]
    assert source.lines == 6 and [kind for kind, _ in heard] == ["fault", "recovery"]
    assert source.counters() == {"reconnections": 1, "counter_resets": 1, "counter_wraps": 0}


@pytest.mark.parametrize(
    ("numbers", "expected", "cut"),
    [
        ((65534, 65535, 0, 1), [0, 1, 2, 3], []),
        ((2**32 - 2, 1), [0, 3], []),
        ((900, 901, 0, 1), [0, 1, 2, 3], [2]),
        ((0, 2**40, 2**40 + 1), [0, 1, 2], [1]),
    ],
)
def test_a_counter_that_wraps_or_resets_within_a_connection_loses_nothing(numbers, expected, cut):
    with sender(greeting() + lines(*numbers) + done(0)) as to, open_source(to) as source:
        found = outages(source)
    assert [line for line, _ in found] == expected
    assert [line for line, outage in found if outage] == cut


def test_a_reconnection_is_an_outage_and_its_gap_must_fit_the_time():
    unstamped = [lines(n)[:16] + bytes(8) + lines(n)[24:] for n in (0, 9, 900_000)]
    scripts = [greeting() + line for line in unstamped] + [greeting() + done(900_001)]
    with sender(*scripts) as address, open_source(address) as source:
        found = outages(source)
    assert [line for line, _ in found] == [0, 9, 10]
    assert "link broke" in found[1][1] and "restarted" in found[2][1]


def test_reads_time_out_while_the_sender_is_away():
    with sender(greeting() + lines(0)) as address, open_source(address) as source:
        assert collect(source, 1)[0] == [0]
        assert [read_once(source)[0].count for _ in range(8)] == [0] * 8


@pytest.mark.parametrize(
    ("scripts", "cause"),
    [
        ([b"220 hello\r\n"], "does not speak"),
        ([b"\xff" * 99], "does not speak"),
        ([greeting(version=2)], "version 2"),
        ([greeting(samples=2**32 - 1)], "over the limit"),
        ([greeting(bands=0)], "0 bands"),
        ([greeting(code=6)], "data type 6"),
        ([greeting(centres=(1, 2))], "2 wavelengths"),
        ([greeting(centres=(math.nan,) * 5)], "not positive"),
        ([greeting(), greeting(samples=7)], "another frame size"),
        ([greeting(samples=7) + lines(0)] * 3, "expected a LINE of 70 bytes"),
    ],
)
def test_garbage_is_refused(scripts, cause):
    with pytest.raises(SwathError, match=cause), sender(*scripts) as to, open_source(to) as source:
        collect(source)


@pytest.mark.parametrize(("listens", "cause"), [(False, "refused"), (True, "no greeting")])
def test_opening_gives_up(listens, cause):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listens:
            ours.listen()
        with pytest.raises(SwathError, match=cause):
            open_source(f"tcp://127.0.0.1:{ours.getsockname()[1]}", wait=0.2)
