"""A side process that dies, hangs or cannot write is reported, and its work goes on."""

import pytest
from flight import wait_until

from swath.runtime import companion
from swath.runtime.companion import Companion, finish, report_to


class Rig:
    def __init__(self, folder):
        self.folder, self.heard = folder, []
        self.order("")
        self.companion = Companion("the counter", "companion_work", {"folder": str(folder)})
        report_to(self.companion, lambda *news: self.heard.append(news))

    def order(self, text):
        (self.folder / "next").write_text(text)
        (self.folder / "next").replace(self.folder / "order")

    def hears(self, count):
        wait_until(lambda: len(self.heard) >= count)
        kind, message, error = self.heard[count - 1]
        return kind, message, error is not None

    def starts(self):
        return [int(each) for each in (self.folder / "starts").read_text().split()]


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.setattr(companion, "STEADY_SECONDS", 0.3)
    monkeypatch.setattr(companion, "SILENT_SECONDS", 2)
    rig = Rig(tmp_path)
    yield rig
    rig.order("")
    rig.companion.close()


def test_one_that_is_killed_is_a_fault_and_another_takes_over_its_state(rig):
    wait_until(lambda: rig.companion._state)
    rig.companion._process.kill()
    assert rig.hears(1) == ("fault", "the counter died (Killed), and is started again", True)
    assert rig.hears(2) == ("recovery", "the counter is working again", False)
    assert finish(rig.companion, lambda: True) is None and len(rig.heard) == 2
    first, second = rig.starts()
    assert first == 0 < second


def test_one_that_hangs_is_replaced(rig):
    rig.order("hang")
    assert rig.hears(1) == ("fault", "the counter stopped answering, and is started again", True)
    rig.order("")
    assert rig.hears(2)[0] == "recovery"


def test_a_step_that_fails_is_a_fault_until_it_works_again(rig):
    rig.order("refuse")
    assert rig.hears(1) == ("fault", "the counter: a file: cannot be written", False)
    rig.order("")
    assert rig.hears(2) == ("recovery", "the counter has caught up", False)
    rig.order("refuse")
    assert finish(rig.companion, lambda: True) == "a file: cannot be written"
    assert len(rig.starts()) == 1


def test_the_end_waits_for_as_long_as_there_is_progress(rig):
    rig.order("more")
    seconds = []

    def keep_waiting():
        seconds.append(1)
        rig.order("more" if len(seconds) < 3 else "")
        return True

    assert finish(rig.companion, keep_waiting) is None and len(seconds) >= 3 and not rig.heard


def test_the_end_can_be_given_up(rig):
    rig.order("more")
    assert finish(rig.companion, lambda: False) == "the counter was stopped" and not rig.heard


def test_one_that_keeps_dying_at_the_end_is_given_up(rig):
    rig.order("die at the end")
    assert finish(rig.companion, lambda: True) == "the counter kept dying"
    assert len(rig.starts()) == 3 and rig.hears(1)[1].startswith("the counter died (exit status 3)")
