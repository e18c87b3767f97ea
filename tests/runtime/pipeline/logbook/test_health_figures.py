"""The rates, shares and disk forecast that are worked out from a run's totals."""

from dataclasses import fields, replace
from types import SimpleNamespace

import pytest

from swath.formats.run.health import HEALTH, read_health
from swath.formats.run.report import Latency, RunReport
from swath.runtime.pipeline.logbook import health

FIRST = replace(
    RunReport(**{each.name: 0 for each in fields(RunReport)}),
    status="running",
    counters={},
    latency_ms=Latency(3, 8, 9),
    recent_latency_ms=6,
    samples=10,
    lines_in=100,
    lines_lost=7,
    lines_out=60,
    pixels_no_data=30,
    pixels_saturated=11,
    pixels_drifted=13,
)


@pytest.fixture
def record(tmp_path, monkeypatch):
    state = SimpleNamespace(now=500.0)
    monkeypatch.setattr(health, "time", SimpleNamespace(monotonic=lambda: state.now, time=float))
    monkeypatch.setattr(health, "shutil", SimpleNamespace(disk_usage=lambda _: state))
    log = health.HealthLog(tmp_path, FIRST)

    def add(seconds, free=9000, **totals):
        state.now, state.free = state.now + seconds, free
        log.add(replace(FIRST, **totals))
        return list(read_health(tmp_path))[-1]

    return add


def test_rates_and_shares_count_what_arrived_since_the_last_record(record):
    pixels = {"pixels_no_data": 130, "pixels_saturated": 51, "pixels_drifted": 113}
    now = record(4, lines_in=153, lines_lost=10, lines_out=90, **pixels)
    assert (now.lines_in_per_second, now.lines_per_second, now.latency_ms) == (12.5, 7.5, 6)
    assert (now.saturated_share, now.drifted_share) == (0.1, 0.25)


def test_an_idle_second_has_no_shares_and_no_latency(record):
    now = record(1)
    assert (now.saturated_share, now.drifted_share, now.latency_ms) == (None, None, None)


def test_a_record_that_follows_at_once_shows_no_leap(record):
    now = record(0.01, lines_in=101, lines_out=90, pixels_saturated=500)
    assert (now.lines_per_second, now.saturated_share) == (30, 1)


def test_the_time_left_follows_the_rate_at_which_the_disk_fills(record):
    left = [record(5, free).disk_seconds_left for free in (9000, 8000, 5000, 9500)]
    assert left == [None, 40, 12, None]


def test_a_record_starts_on_a_line_of_its_own_after_a_torn_one(record, tmp_path):
    (tmp_path / HEALTH).write_bytes(b'{"format_ver')
    record(1)
    record(1)
    assert len(list(read_health(tmp_path))) == 2
    assert (tmp_path / HEALTH).read_bytes().count(b"\n") == 3
