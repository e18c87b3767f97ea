"""How the sender spends its budget, on a clock that the test turns."""

import errno
import itertools
import socket
import time
from types import SimpleNamespace

import numpy as np
import pytest
from downlink import fields

from swath.formats.run.finds import FINDS, Find
from swath.formats.run.folder import RunFolder
from swath.formats.run.scene import Scene
from swath.formats.run.tail import append
from swath.runtime.downlink import sender
from swath.runtime.downlink.datagram import MAP, unseal
from swath.runtime.downlink.notes import parse_notes
from swath.runtime.downlink.pieces import parse_piece
from swath.runtime.position.addresses import Address

BEGAN = 500.0


class Link:
    """A RUN of 300 samples and its sender. Times in `sent` are from the start."""

    def __init__(self, folder, kbps):
        self.folder, self.now, self.sent, self.wakes = folder, BEGAN, [], 0
        self.sender = sender.Sender(folder.path, self.send, kbps, b"", 28, self.clock, self.sleep)

    def clock(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds
        self.wakes += 1
        assert self.wakes < 5000

    def send(self, datagram):
        header, body = unseal(datagram, b"")
        piece = parse_piece(header, body) if header.kind == MAP else None
        notes = [] if piece else parse_notes(body)
        facts = {"header": header, "piece": piece, "notes": notes, "size": len(datagram) + 28}
        self.sent.append(SimpleNamespace(at=self.now - BEGAN, **facts))

    def write(self, rows):
        self.folder.classes.write(self.folder.classes.lines, rows)
        self.folder.commit()

    def wait(self, seconds):
        end = self.now + seconds
        while self.now < end:
            self.sleep(self.sender.step())

    def find(self, count):
        dice = np.random.default_rng(0)
        places = dice.uniform(0, 80, (count, 3)).round(7).tolist()
        finds = (Find(k, "a", 3, 4, 2, 5, 12, 0.75, *each) for k, each in enumerate(places, 1))
        append(self.folder.path / FINDS, b"".join(each.to_line() for each in finds))

    def pieces(self):
        return [each for each in self.sent if each.piece]

    def notes(self, kind):
        return [(each.at, note) for each in self.sent for k, note in each.notes if k == kind]


@pytest.fixture
def folder(tmp_path):
    with RunFolder(tmp_path, {}, False) as folder:
        folder.start(300, "abcdef", 0)
        folder.write_scene(Scene("camera", 300, None, tuple("abcdef"), None, 1, ()))
        yield folder


def test_before_a_run_has_begun_nothing_is_sent(tmp_path):
    link = Link(SimpleNamespace(path=tmp_path), 56)
    link.wait(1)
    link.sender.finish()
    assert not link.sent and link.wakes < 25


def test_an_idle_sender_neither_spins_nor_sleeps_through_a_line(folder):
    link = Link(folder, 56)
    link.wait(2)
    assert link.wakes < 60 and not link.pieces()
    link.write(fields(2, 300))
    link.wait(0.12)
    assert [(each.piece.first, len(each.piece.rows)) for each in link.pieces()] == [(0, 2)]


def test_datagrams_are_numbered_and_dated(folder, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 1.7e9 + 0.5)
    link = Link(folder, 56)
    link.write(fields(90, 300))
    link.wait(1)
    assert [each.header.number for each in link.sent] == list(range(len(link.sent)))
    assert {each.header.sent for each in link.sent} == {1_700_000_000}


@pytest.mark.parametrize(("kbps", "largest"), [(8, 278), (24, 600), (160, 1228)])
def test_datagrams_suit_the_link_and_leave_at_its_pace(folder, kbps, largest):
    link = Link(folder, kbps)
    link.write(fields(1500, 300, speckle=0.5))
    link.wait(2)
    pieces = link.pieces()
    assert 0.6 * largest < max(each.size for each in pieces) <= largest
    burst = link.sent[: link.sent.index(pieces[-1]) + 1]
    for one, following in itertools.pairwise(burst):
        assert following.at - one.at == pytest.approx(one.size * 8e-3 / kbps, abs=0.0065)
    assert 0.3 < sum(each.size for each in burst) * 8e-3 / kbps <= 0.8


@pytest.mark.parametrize("kbps", [24, 100])
def test_a_busy_link_is_kept_nearly_full_and_no_line_is_late_or_repeated(folder, kbps):
    link, rows, written = Link(folder, kbps), fields(1200, 300, speckle=0.5), []
    for top in range(0, 1200, 40):
        link.write(rows[top : top + 40])
        written.append(link.now - BEGAN)
        link.wait(0.15)
    link.wait(1.2)
    for start in (each.at for each in link.sent):
        assert sum(each.size for each in link.sent if 0 <= each.at - start < 1.02) <= kbps * 125
    assert sum(each.size for each in link.sent if 1 <= each.at < 4) > 0.8 * 3 * kbps * 125
    covered = np.zeros(rows.shape, int)
    for each in link.pieces():
        lines, samples = each.piece.rows.shape
        covered[each.piece.first :, each.piece.left :][:lines, :samples] += 1
        assert each.at - written[each.piece.first // 40] < 1.3
    assert (covered == 1).all()
    assert link.wakes < 125 + 2 * len(link.sent)  # twenty looks a second, and no spinning


@pytest.mark.parametrize("kbps", [16, 100])
def test_a_flood_of_finds_gets_its_share_and_leaves_the_map_the_rest(folder, kbps):
    link, rows = Link(folder, kbps), fields(1200, 300, speckle=0.5)
    link.find(18 * kbps)
    for top in range(0, 1200, 100):
        link.write(rows[top : top + 100])
        link.wait(0.25)
    budget = (link.now - BEGAN) * kbps * 125
    assert 0.45 < sum(each.size for each in link.sent if each.notes) / budget < 0.7
    assert 0.2 < sum(each.size for each in link.pieces()) / budget < 0.5
    assert link.pieces()[0].at < 0.6
    ids = [note["id"] for _, note in link.notes("find")]
    newest = 18 * kbps  # which goes ahead of the backlog each second, and so gives the total
    assert ids[0] == newest and 2 <= ids.count(newest) <= 4
    assert [each for each in ids if each != newest] == list(range(1, len(set(ids))))
    assert max(each.size for each in link.sent) <= min(kbps * 25, 1228)


def test_notes_that_come_close_together_share_a_datagram(folder):
    link = Link(folder, 500)
    for _ in range(20):
        link.find(1)
        link.wait(0.05)
    gaps = np.diff([each.at for each in link.sent])
    assert len(gaps) >= 2 and gaps.min() > 0.24 and gaps.max() < 0.36


def test_the_end_follows_all_that_is_left_and_is_said_four_times(folder):
    link = Link(folder, 24)
    link.wait(0.1)
    link.find(90)
    link.write(fields(1, 300))
    link.sender.finish()
    assert {note["id"] for _, note in link.notes("find")} == set(range(1, 91))
    assert [len(each.piece.rows) for each in link.pieces()] == [1]
    times, endings = zip(*link.notes("end"), strict=True)
    assert endings == ({"status": "died", "lines": 1, "error": None},) * 4
    assert link.sent[-4].at == times[0] < 4
    assert np.diff(times) == pytest.approx(0.05, abs=0.01)


def test_the_slowest_link_is_kept_nearly_full_by_its_small_datagrams(folder):
    link = Link(folder, 4)
    link.write(fields(900, 300, speckle=0.5))
    link.find(200)
    link.sender.finish()
    early = [each for each in link.sent if each.at < 2.7]
    assert sum(each.size for each in early[:-1]) / early[-1].at == pytest.approx(500, rel=0.02)


def test_the_end_waits_three_seconds_for_notes_and_no_longer(folder):
    link = Link(folder, 24)
    link.find(1500)
    link.sender.finish()
    assert 2.9 < link.notes("end")[0][0] < 4


def test_a_note_too_long_for_a_slow_links_datagram_is_sent_all_the_same(folder):
    source = "".join(map(chr, np.random.default_rng(0).integers(0x4E00, 0x9000, 200)))
    folder.write_scene(Scene(source, 300, None, ("a",), None, 1, ()))
    link = Link(folder, 8)
    link.wait(2)
    assert link.notes("scene")[0][1]["source"] == source and link.notes("class")


@pytest.mark.parametrize(("family", "added"), [(socket.AF_INET, 28), (socket.AF_INET6, 48)])
def test_the_budget_allows_for_ip_and_a_dead_link_is_told_once(monkeypatch, caplog, family, added):
    def unreachable(*_):
        raise OSError(errno.ENETUNREACH, "Network is unreachable")

    link = SimpleNamespace(family=family, setblocking=lambda _: None, sendto=unreachable)
    monkeypatch.setattr(Address, "udp", lambda _: (link, None))
    monkeypatch.setattr(sender, "Sender", lambda *arguments, state: arguments)
    _, send, _, key, packet_bytes = sender._start("run", "udp://127.0.0.1:9", 56, "6162", None)
    send(b"one")
    send(b"two")
    assert (key, packet_bytes) == (b"ab", added)
    assert caplog.text.count("Network is unreachable") == 1
