"""Health figures as Prometheus reads them."""

from dataclasses import replace

from swath.formats.run.health import Health
from swath.runtime.monitor.prometheus import as_prometheus


def samples(health):
    return dict(line.split() for line in as_prometheus(health).splitlines() if line[0] != "#")


def test_before_any_figures_the_status_is_starting_and_nothing_else():
    raised = [name for name, value in samples(None).items() if value != "0"]
    assert raised == ['swath_status{status="starting"}']


def test_figures_are_plain_numbers_in_seconds_with_the_sources_counters():
    health = Health(60.5, "failed", *[7] * 16, fault=True, counters={"bad frames": 3})
    got = samples(replace(health, latency_ms=250, lines_per_second=99.5))
    assert (got["swath_latency_seconds"], got["swath_lines_per_second"]) == ("0.25", "99.5")
    assert (got["swath_fault"], got["swath_source_bad_frames_total"]) == ("1", "3")
    assert got['swath_status{status="failed"}'] == "1" and "swath_lines_recorded_total" not in got
