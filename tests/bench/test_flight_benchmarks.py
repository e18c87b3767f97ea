"""The benchmarks run and add up. Their figures are not judged here."""

import json
import subprocess
import sys

import pytest

from swath.bench import ingest, soak
from swath.cpp_ext.ingest.native import native_kernels

pytestmark = pytest.mark.slow


@pytest.mark.skipif(not native_kernels(), reason="installed without a compiler")
def test_the_ingest_ratios_follow_from_its_times():
    result = ingest.measure(samples=200, bands=120, rounds=1)
    times = result["microseconds_per_line"]
    assert result["times_numpy"] == pytest.approx(times["numpy"] / times[result["kernel"]], rel=0.1)
    assert "x NumPy" in ingest.describe(result)


def test_a_short_soak_accounts_for_every_line(tiny_model):
    words = "--seconds=2.5", "--line-rate=200", "--samples=64", "--bands=30", "--record", "--json"
    command = [sys.executable, "-m", "swath.bench.soak", str(tiny_model), *words]
    result = json.loads(subprocess.check_output(command, timeout=120))
    run = result["trials"][0]["run"]
    assert run["lines_in"] == 500 == run["lines_out"] + run["lines_dropped"]
    assert run["lines_recorded"] == 500 - run["lines_lost"] and run["pixels_drifted"] == 0
    assert "of 500 dropped" in soak.describe(result)


@pytest.mark.parametrize("limit", [40, 260, 900])
def test_the_search_brackets_the_limit(limit):
    trials = soak.search_rates(lambda rate: {"line_rate": rate, "sustained": rate <= limit}, 250)
    best = max(trial["line_rate"] for trial in trials if trial["sustained"])
    assert limit / soak.SEARCH_PRECISION <= best <= limit


def test_the_terrain_benchmark_counts_none_of_its_parents_memory():
    pytest.importorskip("rasterio")
    script = (
        "import runpy; ballast = b'x' * 500_000_000; "
        "runpy.run_module('swath.bench.terrain', run_name='__main__', alter_sys=True)"
    )
    command = [sys.executable, "-c", script, "--lines=200", "--samples=64", "--json"]
    flights = json.loads(subprocess.check_output(command, timeout=120))["flights"]
    assert [each["lines_placed"] for each in flights] == [20, 200]
    assert all(0 < each["peak_mb"] < 500 for each in flights)
