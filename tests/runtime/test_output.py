"""Output that nobody reads never makes its writer wait."""

import logging
import os
import threading

import pytest
from flight import wait_until

from swath.runtime import output
from swath.runtime.output import SpooledStream, spooled_log


@pytest.fixture
def pipe(monkeypatch):
    monkeypatch.setattr(output, "STALLED_SECONDS", 0.2)
    monkeypatch.setattr(output, "MAX_WAITING", 100)
    reading, writing = os.pipe()
    with open(reading, "rb") as reader, open(writing, "w", encoding="ascii") as writer:
        yield reader, writer


def test_what_is_read_arrives_whole_and_in_order(pipe):
    reader, writer = pipe
    with SpooledStream(writer) as stream:
        for number in range(50):
            print(number, "\u00e5", file=stream, sep="", end="\n" * (number == 49))
            wait_until(lambda: not stream._spool._waiting)
    assert reader.readline() == b"".join(b"%d\\xe5" % n for n in range(50)) + b"\n"


def test_a_full_pipe_costs_the_oldest_messages_and_they_are_counted(pipe):
    reader, writer = pipe
    stream = SpooledStream(writer)
    for number in range(5000):
        stream.write(f"{number:999}\n")
    lines = []
    while not lines or lines[-1].strip() != b"4999":
        lines.append(reader.readline())
    stream.close()
    dropped = sum(int(line.split()[0]) for line in lines if b"messages were dropped" in line)
    assert dropped > 4000 and dropped + sum(len(line) == 1000 for line in lines) == 5000


def test_the_end_does_not_wait_for_a_pipe_that_takes_nothing(pipe):
    stream = SpooledStream(pipe[1])
    stream.write("x" * 10**6)
    stream.close()
    assert stream.closed and stream._spool._thread.is_alive()


def test_a_reader_that_has_gone_is_no_error(pipe):
    pipe[0].close()
    with SpooledStream(pipe[1]) as stream:
        stream.write("lost")
    assert not stream._spool._thread.is_alive()


def test_a_programs_own_handler_cannot_hold_up_the_thread_that_logs():
    free, got = threading.Event(), []

    class Blocked(logging.Handler):
        def emit(self, record):
            free.wait()
            got.append(record.getMessage())

    logger, handler = logging.getLogger("swath.runtime.pipeline.feeder"), Blocked()
    logging.root.addHandler(handler)
    try:
        with spooled_log():
            logger.warning("line %d", 1)
            logger.warning("line %d", 2)
            assert not got
            free.set()
        assert got == ["line 1", "line 2"]
        logger.warning("at once")
        assert got[2:] == ["at once"]
    finally:
        free.set()
        logging.root.removeHandler(handler)
