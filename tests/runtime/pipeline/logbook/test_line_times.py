"""Line times on disk, under a system clock that is stepped and a computer that sleeps."""

from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.cubes.growing_image import GrowingImage
from swath.runtime.pipeline.logbook import line_times
from swath.runtime.pipeline.logbook.line_times import TimesWriter


class Clock:
    now, epoch, slept, delay = 100.0, 5000.0, 30.0, 0.0

    def monotonic(self):
        return self.now

    def time(self):
        self.now += self.delay
        return self.now + self.epoch

    def clock_gettime(self, _):
        return self.now + self.slept


@pytest.fixture
def log(tmp_path, monkeypatch):
    """A resumed run's times, of which two lines are kept."""
    clock, steps, path = Clock(), [], tmp_path / "times.img"
    monkeypatch.setattr("swath.runtime.clock.time", clock)
    monkeypatch.setattr(line_times, "_PIECE", 3)
    np.array([[11.0, 1], [12, 2]]).tofile(path)
    events = SimpleNamespace(add=lambda kind, message, seconds: steps.append((kind, seconds)))
    with closing(GrowingImage(path, 16, "", keep=2)) as image:
        writer = TimesWriter(image, events)

        def add(first, *arrivals):
            writer.add(first, np.array([[each, 7.0] for each in arrivals]))
            writer.commit()
            clock.now += 13
            return np.fromfile(path)[::2].tolist()

        yield SimpleNamespace(clock=clock, steps=steps, writer=writer, add=add, path=path)


def test_kept_lines_keep_their_times_and_new_ones_are_by_the_system_clock(log):
    assert log.add(0, 100) == [11, 12]
    assert log.add(1, 101, 102, 103) == [11, 12, 5102, 5103]
    log.writer.finish(5)
    assert np.fromfile(log.path)[1::2].tolist() == [1, 2, 7, 7, 0]
    assert log.steps == []


@pytest.mark.parametrize(("step", "sleep"), [(40, 0), (-2.5, 0), (40, 600)])
def test_a_step_moves_this_runs_arrivals_but_not_lost_lines_or_stamps(log, step, sleep):
    log.add(2, 102, 103)
    log.add(5, 105, 106)
    log.clock.epoch += step + sleep
    log.clock.slept += sleep
    moved = [5102 + step, 5103 + step, 0, 5105 + step, 5106 + step, 5107 + step + sleep]
    assert log.add(7, 107) == [11, 12, *moved]
    assert np.fromfile(log.path)[1::2].tolist() == [1, 2, 7, 7, 0, 7, 7, 7]
    log.writer.commit()
    assert log.steps == [("clock", step)]


def test_a_sleep_moves_only_later_lines(log):
    log.add(2, 102)
    log.clock.epoch += 600
    log.clock.slept += 600
    assert (log.add(3, 103), log.steps) == ([11, 12, 5102, 5703], [])


@pytest.mark.parametrize(("step", "delay"), [(0.01, 0), (0, 0.5), (40, 0.5)])
def test_a_tiny_step_or_an_interrupted_reading_of_the_clock_is_passed_over(log, step, delay):
    log.clock.epoch += step
    log.clock.delay = delay
    assert (log.add(2, 102), log.steps) == ([11, 12, 5102], [])
