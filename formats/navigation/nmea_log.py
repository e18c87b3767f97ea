"""A file of NMEA sentences as a trajectory."""

import itertools
import logging
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import SwathError
from ..text.decoding import read_text
from ..text.table import MAX_BYTES
from ..text.values import Values
from .attitude import steps_along
from .clocks import DAY, SET_CLOCK
from .nmea import Sentence, parse_sentence
from .trajectory import POSITION, SEA_LEVEL, Series, Trajectory, make_series

log = logging.getLogger(__name__)

_MAX_EPOCH = 2.0  # seconds between timed sentences, over which untimed ones are shared out
_MAX_LEAD = 120.0  # seconds before the first fix, in which a sentence's time is believed
_ESTIMATED = "6"  # GGA's quality for dead reckoning


@dataclass(frozen=True)
class NmeaLog:
    records: dict[tuple[str, str], Values]
    """By kind of sentence and role: `[2, n]` times and values."""
    others: list[tuple[float, Sentence]]
    """Makers' sentences that hold no navigation, with the last time before each."""
    midnight: float | None
    """In Unix seconds, from which all these times count."""


def read_nmea(path: Path) -> NmeaLog:
    records: dict[tuple[str, str], list[tuple[float, float]]] = {}
    others: list[tuple[float, Sentence]] = []
    waiting = list[Sentence]()
    now = np.nan
    midnights = Counter[float]()

    def keep(time: float, sentence: Sentence) -> None:
        for key, value in sentence.values.items():
            records.setdefault((sentence.kind, key), []).append((time, value))

    def share_out(until: float) -> None:
        """Space the sentences that have no time evenly between those that have one."""
        for kind in {each.kind for each in waiting}:
            same = [each for each in waiting if each.kind == kind]
            span = until - now if until - now <= _MAX_EPOCH else np.nan
            for index, each in enumerate(same):
                keep(now + (span * index / len(same) if index else 0), each)
        waiting.clear()

    early, sentences = _split_at_first_fix(_sentences(path))
    others += [(now, each) for each in early if len(each.kind) > 3 and not each.values]
    for sentence in sentences:
        if sentence.time is not None:
            time = sentence.time + (DAY * round((now - sentence.time) / DAY) if now == now else 0)
            if _is_void(sentence) and time - now > _MAX_LEAD:
                continue  # a receiver that has started again counts from its factory time
            if sentence.values.get("midnight", 0) > SET_CLOCK:
                midnights[round(sentence.values["midnight"] - (time - sentence.time))] += 1
            # ZDA's time may be that of the last pulse, or of its own sending.
            if sentence.kind != "ZDA" and not time <= now:
                share_out(time)
                now = time
            keep(time, sentence)
        elif sentence.values:
            waiting.append(sentence)
        elif len(sentence.kind) > 3:
            others.append((now, sentence))
    share_out(np.nan)
    midnight = max(midnights, key=midnights.__getitem__, default=None)
    return NmeaLog({key: np.transpose(rows) for key, rows in records.items()}, others, midnight)


def _is_void(sentence: Sentence) -> bool:
    """Tell whether the receiver says with this sentence that it has no fix."""
    placed = sentence.values.get("lat") or sentence.values.get("lon")
    return sentence.kind in ("GGA", "RMC") and not placed


def _split_at_first_fix(sentences: Iterator[Sentence]) -> tuple[list[Sentence], Iterator[Sentence]]:
    """Return the sentences whose times and positions do not count, and the rest.

    Those between the last report of no fix and the first fix count, if their times lead up to it.
    """
    early = []
    for sentence in sentences:
        early.append(sentence)
        if sentence.kind in ("GGA", "RMC") and not _is_unfixed(sentence):
            break
    else:
        return [], iter(early)
    fixed = early[-1].time or 0.0
    start = len(early) - 1
    while start and not _is_unfixed(before := early[start - 1]):
        if before.time is not None and (fixed - before.time + _MAX_EPOCH) % DAY > _MAX_LEAD:
            break
        start -= 1
    return early[:start], itertools.chain(early[start:], sentences)


def _is_unfixed(sentence: Sentence) -> bool:
    """Tell whether a sentence has no fix, or only a position reckoned from the last one stored."""
    return _is_void(sentence) or (sentence.kind == "GGA" and sentence.fields[5] == _ESTIMATED)


def _sentences(path: Path) -> Iterator[Sentence]:
    damaged = []
    checked = set()
    total = 0
    for number, line in enumerate(re.split(r"\r\n?|\n", read_text(path, MAX_BYTES)), 1):
        for part in line.split("$")[1:]:
            total += 1
            try:
                if not (sentence := parse_sentence(f"${part}")):
                    continue
                if not sentence.checked and sentence.kind in checked:
                    raise ValueError("it is cut short")
            except ValueError as error:
                damaged.append(f"line {number}: {error}")
                continue
            checked |= {sentence.kind} if sentence.checked else set()
            yield sentence
    if 2 * len(damaged) > total:
        cause = f"most of its sentences are damaged, the first at {damaged[0]}"
        raise SwathError(path, cause, "Use the file as the receiver wrote it.")
    if damaged:
        log.warning("%s: leaving out %d sentences, the first at %s", path, len(damaged), damaged[0])


def nmea_trajectory(path: Path) -> Trajectory:
    nmea = read_nmea(path)
    records = nmea.records
    zero = nmea.midnight or 0.0

    def first_of(key: str, *kinds: str) -> Values | None:
        return next((records[kind, key] for kind in kinds if (kind, key) in records), None)

    if any(("GGA", key) not in records for key in POSITION):
        cause = "has no GGA sentence with a fix and an altitude"
        raise SwathError(path, cause, "Set the receiver to send GGA.")
    found = {key: records["GGA", key] for key in POSITION}
    ends = found["lat"][0]
    for key in ("roll", "pitch"):
        given = first_of(key, "PASHR", "PRDID")
        found[key] = np.array([ends, 0 * ends]) if given is None else given
    if first_of("roll", "PASHR", "PRDID") is None:
        log.warning("%s: has no PASHR or PRDID attitude, so the camera is taken as level", path)
    yaw = first_of("yaw", "PASHR", "PRDID", "HDT", "THS")
    if yaw is None:
        if (yaw := first_of("course", "RMC", "VTG")) is None:
            track = steps_along(Series(*found["lat"]), Series(*found["lon"]))
            yaw = np.array([track.times, track.values])
        if not yaw.size:
            cause = "has no heading, and no course, as the aircraft does not move"
            raise SwathError(path, cause, "Use the IMU's log instead.")
        log.warning("%s: has no heading, so the aircraft is taken to point along its track", path)
    found["yaw"] = yaw
    fixes = ends + zero, {key: found.pop(key)[1] for key in ("lat", "lon")}
    series = make_series(path, fixes, *((t + zero, {key: v}) for key, (t, v) in found.items()))
    geoid = first_of("geoid", "GGA")
    separation = None if geoid is None else float(np.median(geoid[1]))
    return Trajectory(
        "NMEA", series, SEA_LEVEL, separation, period=None if zero else DAY, zero=zero
    )
