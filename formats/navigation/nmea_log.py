"""A file of NMEA sentences as a trajectory."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import SwathError
from ..text.decoding import read_text
from ..text.table import MAX_BYTES
from ..text.values import Values
from .clocks import DAY
from .nmea import Sentence, parse_sentence
from .trajectory import POSITION, SEA_LEVEL, Trajectory, make_series

log = logging.getLogger(__name__)

_MAX_EPOCH = 2.0  # seconds between timed sentences, over which untimed ones are shared out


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
    others = []
    waiting = list[Sentence]()
    now = np.nan
    midnight = None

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

    for sentence in _sentences(path):
        if sentence.time is not None:
            time = sentence.time + (DAY * round((now - sentence.time) / DAY) if now == now else 0)
            if midnight is None and "midnight" in sentence.values:
                midnight = sentence.values["midnight"] - (time - sentence.time)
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
    return NmeaLog({key: np.transpose(rows) for key, rows in records.items()}, others, midnight)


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
        if (yaw := first_of("course", "RMC")) is None:
            cause = "has no heading: no PASHR, PRDID, HDT, THS or RMC sentence gives one"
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
