"""A line's time is right or unknown, whatever the camera and its link do."""

import numpy as np
import pytest

from swath.runtime.geometry.line_times import estimate_line_times

EPOCH, PERIOD = 1.7e9, 0.01


def delivered(taken, stalls=(), capacity=200, jitter=0.0005, block=1, seed=0):
    """Arrivals over a link that stalls for some (start, seconds), and then catches up."""
    ready = taken[np.minimum(np.arange(len(taken)) // block * block + block - 1, len(taken) - 1)]
    ready = (
        ready
        + np.random.default_rng(seed)
        .exponential(jitter, len(taken) // block + 1)
        .repeat(block)[: len(taken)]
    )
    for start, seconds in stalls:
        ready = np.where((ready > start) & (ready < start + seconds), start + seconds, ready)
    turns = np.arange(len(taken)) * PERIOD / capacity
    return EPOCH + np.maximum.accumulate(ready - turns) + turns


def errors(taken, arrivals, stamps=None, outages=()):
    """In line periods."""
    found = estimate_line_times(arrivals, True, stamps, outages).moments[:, 1]
    return np.abs(found - EPOCH - taken) / PERIOD


def paused(lines, *pauses):
    return PERIOD * np.arange(lines) + sum(s * (np.arange(lines) >= at) for at, s in pauses)


@pytest.mark.parametrize("stamped", [True, False])
@pytest.mark.parametrize("capacity", [1.3, 200])
def test_a_backlog_gets_back_its_own_times(stamped, capacity):
    taken = paused(3000)
    arrivals = delivered(taken, [(3, 1.5), (12, 3)], capacity)
    assert errors(taken, arrivals, 55 + taken if stamped else None).max() < 0.3


@pytest.mark.parametrize("outages", [[300], []])
@pytest.mark.parametrize("stamped", [True, False])
def test_each_side_of_a_pause_has_its_own_times(stamped, outages):
    taken = paused(600, (300, 10))
    assert errors(taken, delivered(taken), 55 + taken if stamped else None, outages).max() < 0.3


def test_without_stamps_a_backlog_that_holds_a_pause_has_no_times():
    taken = paused(900, (350, 2))
    arrivals = delivered(taken, [(3, 3.5)])
    wrong = errors(taken, arrivals)
    assert np.isnan(wrong[301:447]).all() and np.nanmax(wrong) < 0.3
    assert np.isnan(wrong).sum() < 152
    assert errors(taken, arrivals, 55 + taken).max() < 0.3


def test_without_stamps_a_backlog_at_the_end_has_no_times():
    taken = paused(500)
    wrong = errors(taken, delivered(taken, [(4, 3)]))
    assert np.isnan(wrong[401:]).all() and wrong[:400].max() < 0.3


def test_without_stamps_lines_that_fall_ever_further_behind_have_no_times():
    taken = paused(1000)
    wrong = errors(taken, EPOCH + taken + 0.2 * (taken - 8).clip(0))
    assert np.isnan(wrong[830:]).all() and np.nanmax(wrong) < 5


@pytest.mark.parametrize("step", [-86400, -0.2, 0.2, 3600])
def test_a_camera_clock_that_is_set_moves_no_line(step):
    taken = paused(1200)
    stamps = 1e5 + taken + step * (taken > 5)
    assert errors(taken, delivered(taken, [(8, 1)]), stamps).max() < 0.3


@pytest.mark.parametrize("scale", [0.125, 0.8, 1.25, 1000])
def test_stamps_in_another_unit_are_not_used(scale):
    taken = paused(1200)
    assert errors(taken, delivered(taken), 55 + scale * taken).max() < 0.3


def test_stamps_that_a_block_of_lines_shares_are_not_used():
    taken = paused(640)
    assert errors(taken, delivered(taken, block=16), 55 + taken[::16].repeat(16)).max() < 0.5


def test_the_rate_may_change_at_an_outage():
    taken = np.r_[paused(400), 10 + paused(400) * 2.5]
    found = estimate_line_times(delivered(taken), True, outages=[400])
    assert np.abs(found.moments[:, 1] - EPOCH - taken).max() < 0.003
    assert np.flatnonzero(~found.joined).tolist() == [399]


def test_a_software_trigger_keeps_its_uneven_times():
    taken = np.random.default_rng(0).normal(PERIOD, PERIOD / 10, 3000).cumsum()
    assert errors(taken, delivered(taken)).max() < 1


@pytest.mark.parametrize("stamped", [True, False])
def test_random_faults_give_right_times_or_none(stamped):
    known, misled = [], []
    for seed in range(150):
        random = np.random.default_rng(seed)
        pauses = [(random.integers(100, 2900), random.uniform(0.1, 8)) for _ in range(3)]
        taken = paused(3008, *pauses)
        stalls = sorted((random.uniform(1, 35), random.uniform(0.05, 3)) for _ in range(3))
        link = random.choice([3, 200]), random.choice([2e-4, 2e-3]), random.choice([1, 1, 4, 16])
        arrivals = delivered(taken, stalls, *link, seed)
        outages = [at for at, seconds in pauses if stamped and seconds > 0.5]
        delay = (link[2] - 1) * PERIOD / link[0]  # of the quickest line, which nothing can show
        wrong = errors(taken + delay, arrivals, 9 + 1.00005 * taken if stamped else None, outages)
        # A block that a pause interrupts is one delivery, which only stamps can take apart.
        split = [line // link[2] * link[2] + k for line, _ in pauses for k in range(link[2])]
        wrong = wrong if stamped or link[2] == 1 else np.delete(wrong, split)
        misled += [seed] * bool(np.nanmax(wrong) >= 2)
        known.append(np.isfinite(wrong).mean())
    # Without stamps, a backlog that a pause of its own length follows looks like punctual lines.
    assert misled == ([] if stamped else [51])
    assert np.mean(known) > (0.98 if stamped else 0.95)


@pytest.mark.parametrize("capacity", [3, 200])
def test_a_backlog_after_an_outage_is_not_taken_for_a_faster_camera(capacity):
    taken = paused(1200)
    wrong = errors(taken, delivered(taken, [(10, 4)], capacity), outages=[1000])
    assert np.isnan(wrong[1001:]).all() and wrong[:1000].max() < 0.3


def test_a_faster_camera_after_an_outage_keeps_its_times():
    taken = np.r_[paused(2000), 23 + paused(1500) / 2]
    assert errors(taken, delivered(taken), outages=[2000]).max() < 0.3


@pytest.mark.parametrize("stamped", [True, False])
def test_on_a_busy_computer_the_quickest_lines_set_the_times(stamped):
    taken = paused(4000)
    random = np.random.default_rng(1)
    stalls = zip(np.arange(0.5, 40, 0.25), random.exponential(0.1, 158), strict=True)
    arrivals = delivered(taken, stalls)
    assert np.nanmax(errors(taken, arrivals, 5 + taken if stamped else None)) < 1


@pytest.mark.parametrize(("late", "restart"), [(0.2, 0), (0, 40), (0, -9)])
def test_stamps_carry_across_an_outage_only_if_their_clock_stands_the_same(late, restart):
    taken = paused(900, (600, 5))
    after = np.arange(900) >= 600
    found = errors(taken, delivered(taken) + late * after, 77 + taken + restart * after, [600])
    assert found.max() < 0.3


@pytest.mark.parametrize("outages", [[600], []])
def test_late_lines_before_a_pause_on_an_uneven_link_are_not_taken_as_punctual(outages):
    taken = paused(1200, (600, 1))
    found = []
    for seed in range(40):
        random = np.random.default_rng(seed)
        wakes = np.cumsum(random.exponential(2 * PERIOD, 1000))  # of a reader on a busy computer
        ready = taken + 4 * PERIOD * ((taken > taken[590]) & (taken <= taken[599]))
        arrivals = EPOCH + wakes[np.searchsorted(wakes, ready)] + 1e-6 * np.arange(1200)
        found.append(errors(taken, arrivals, None, outages))
    assert np.nanmax(found) < 3.5
    assert np.isnan(found).mean() < 0.03
