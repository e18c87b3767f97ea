"""A live run says when its results will trail by over two seconds."""

from types import SimpleNamespace

import pytest

from swath.runtime.pipeline.logbook import latency


@pytest.mark.parametrize(
    ("lookahead", "lines", "said"),
    [
        (201, [0, 0, 900, 950, 1000, 1001, 1002, 1003], "by up to 2.0 s, as a line waits for 201"),
        (700, [5, 5, 5, 5, 55, 105, 106], "--latency 200 would answer within 2 s"),
        (200, [0, 900, 950, 1000, 1001, 1002, 1003, 1004], ""),
        (700, [9, 9, 9, 9], ""),
    ],
)
def test_it_is_said_once_from_the_first_second_of_lines(
    lookahead, lines, said, monkeypatch, caplog
):
    notice = latency.LookAheadNotice(lookahead)
    for tick, count in enumerate(lines):
        monkeypatch.setattr(latency, "time", SimpleNamespace(monotonic=lambda tick=tick: tick / 2))
        notice.watch(count)
    assert said in caplog.text and len(caplog.records) == bool(said)
