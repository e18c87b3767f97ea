"""Which notes go down the link, and when."""

import pytest
from downlink import Aboard, deliver, fields

from swath.formats.run.finds import FINDS, Find
from swath.formats.run.tail import append
from swath.runtime.downlink import outbox
from swath.runtime.position import read_finds

FIND = Find(1, "a", 3, 4, 2, 5, 12, 0.75, 52.1, -1.5, 3.25)


def sent_with_a_find(folder, seconds):
    aboard = Aboard(folder, 50, tuple("abcdef"), 100)
    aboard.write(fields(10, 50), 2)
    began = aboard.now
    append(folder / FINDS, FIND.to_line())
    aboard.write(fields(2, 50), seconds)
    aboard.folder.close()
    return [(moment - began, datagram) for moment, datagram in aboard.sent]


@pytest.mark.parametrize("cut", [0.3, 1.0])
def test_a_find_that_was_lost_is_soon_sent_again(tmp_path, monkeypatch, cut):
    monkeypatch.setattr(outbox, "ROUND_SECONDS", 99)
    sent = sent_with_a_find(tmp_path / "air", 2)
    deliver([each for moment, each in sent if not 0 <= moment < cut], tmp_path / "ground")
    assert [*read_finds(tmp_path / "ground")] == [FIND]


def test_a_find_keeps_going_round_for_a_receiver_that_joins_late(tmp_path):
    sent = sent_with_a_find(tmp_path / "air", 8)
    deliver([each for moment, each in sent if moment > 5], tmp_path / "ground")
    assert [*read_finds(tmp_path / "ground")] == [FIND]
