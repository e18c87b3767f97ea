"""Holds what a sortie left, in the air and on the ground, against the truth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...formats.cubes.growing_image import committed_lines, read_lines
from ...formats.run.events import outage_cuts, read_events
from ...formats.run.finds import Find, read_finds
from ...formats.run.folder import CLASSES, RAW, REPORT, read_report
from ...formats.run.health import read_health
from ..faults.audit import BreachError
from .camera import Session
from .flying import Flown
from .maps import MapAudit
from .plan import Plan
from .truth import SAMPLES, TARGET_RADIUS

_TARGET = 2  # in the class map
_BAD_NAVIGATION = "navigation outage", "navigation stall", "excursion", "frozen fix"
_RESTART_SECONDS = 25.0  # of the fast clock, in which a navigator is back
_SIGHTING_PIXELS = 30


@dataclass
class Tally:
    """What was checked, and the worst errors as shares of those allowed."""

    lines_recorded: int = 0
    lines_accounted: int = 0
    lines_lost_in_kill: int = 0
    finds: int = 0
    finds_placed: int = 0
    worst_find: float = 0.0
    targets_seen: int = 0
    targets_placed: int = 0
    pixels_placed: int = 0
    worst_pixel: float = 0.0
    finds_on_ground: int = 0
    finds_said_missing: int = 0


def audit(plan: Plan, flown: Flown, folder: Path, tally: Tally) -> None:
    """Add a sortie to `tally`. Raises BreachError at the first broken promise."""
    if len(flown.runs) != len(flown.camera.sessions):
        raise BreachError("a run lost its camera")
    for run, session in zip(flown.runs, flown.camera.sessions, strict=True):
        try:
            _RunAudit(plan, flown, run, session, tally).check()
        except BreachError as error:
            raise BreachError(f"{run.name}: {error}") from None
    received = sorted(report.parent for report in folder.glob(f"ground/*/{REPORT}"))
    ends = [_check_ground(plan, flown, each, tally) for each in received]
    lossy = plan.during(np.array([plan.truth.seconds]), "downlink loss", margin=9).any()
    too_late = flown.killed == "receiver" and len(received) < 2  # it was back after the landing
    if not (any(ends) or lossy or too_late):
        raise BreachError("the ground did not hear of the flight's end")


def _check_ground(plan: Plan, flown: Flown, ground: Path, tally: Tally) -> bool:
    """Check one received RUN, and return whether it saw its flight's end."""
    link = read_report(ground).get("downlink")
    if not link:
        return False  # its receiver was killed as it began
    run = flown.flights[int(link["flight"], 16)]
    sent = {find.id: _sent_part(find) for find in read_finds(run)}
    finds = read_finds(ground)
    try:
        if wrong := [find for find in finds if sent.get(find.id) != _sent_part(find)]:
            raise BreachError(f"its {wrong[0]} is not the aircraft's")
        if link["ended"] and len(finds) + link["finds_missing"] != len(sent):
            lacking = f"has {len(finds)} of {len(sent)} finds"
            raise BreachError(f"it {lacking}, and says that it lacks {link['finds_missing']}")
        session = flown.camera.sessions[flown.runs.index(run)]
        if session.stop > session.first:
            _add_map(tally, *MapAudit(plan, flown.camera, session).check(ground, exact=False))
    except BreachError as error:
        raise BreachError(f"ground/{ground.name}: {error}") from None
    tally.finds_on_ground += len(finds) * link["ended"]
    tally.finds_said_missing += link["finds_missing"] * link["ended"]
    return bool(link["ended"])


def _sent_part(find: Find) -> tuple[object, ...]:
    return find.name, find.line, find.sample, find.pixels, find.lat, find.lon


def _add_map(tally: Tally, pixels: int, worst: float) -> None:
    tally.pixels_placed += pixels
    tally.worst_pixel = max(tally.worst_pixel, worst)


class _RunAudit:
    def __init__(self, plan: Plan, flown: Flown, run: Path, session: Session, tally: Tally) -> None:
        self._plan, self._flown, self._run, self._tally = plan, flown, run, tally
        self._session = session
        self._own = slice(session.first, session.stop)
        self._times = flown.camera.times[self._own]
        self._events = read_events(run)
        self._maps = MapAudit(plan, flown.camera, session)
        lines = range(committed_lines(run / CLASSES, SAMPLES))
        self._classes = read_lines(run / CLASSES, lines, SAMPLES)

    def check(self) -> None:
        self._check_ending()
        if not len(self._times):
            return  # it came back only after the landing
        self._check_lines()
        finds = read_finds(self._run)
        self._check_finds(finds)
        self._count_targets(finds)
        _add_map(self._tally, *self._maps.check(self._run, exact=True))
        if self._session.landed or self._times[-1] > self._plan.clock_set + 5:
            _add_map(self._tally, *self._maps.check_with_sbet(self._run))

    def _check_ending(self) -> None:
        report = read_report(self._run)
        if not self._session.landed:
            if report["status"] != "died":
                raise BreachError(f"it was killed, and shows as {report['status']}")
            return
        faults = [event.message for event in self._events if event.kind == "fault"]
        killed = self._flown.killed
        if killed not in (None, "run", "receiver"):
            if not any(killed in message for message in faults):
                raise BreachError(f"the death of its {killed} is not a fault")
            if not any(record.fault for record in read_health(self._run)):
                raise BreachError(f"the death of its {killed} did not raise the fault flag")
        ending = report["status"], self._flown.status
        lost_part = killed not in (None, "run", "receiver") or self._spans("unrecorded").any()
        if ending not in [("failed", 1)] * bool(faults) + [("complete", 0)] * (not lost_part):
            raise BreachError(f"it ended as {ending}: {report['error']}")
        if report["fault"]:
            raise BreachError(f"it did not recover from a fault: {faults}")

    def _spans(self, *kinds: str) -> NDArray[np.bool_]:
        marks = np.zeros(len(self._times), bool)
        for event in self._events:
            marks[event.line : event.line + event.lines] |= event.kind in kinds
        return marks

    def _check_lines(self) -> None:
        sent = self._flown.camera.lines[self._own]
        count = committed_lines(self._run / RAW, sent[0].nbytes)
        raw = read_lines(self._run / RAW, range(len(sent)), sent[0].nbytes).view(sent.dtype)
        same = (raw.reshape(sent.shape) == sent).all(axis=(1, 2))
        accounted = self._spans("lost", "unrecorded") & ~same
        until = len(sent) if self._session.landed else count
        if (lacking := ~(same | accounted)[:until]).any():
            raise BreachError(f"line {lacking.argmax()} is neither recorded nor in the log")
        rows = len(self._classes)
        right = (self._classes == 1 + self._flown.camera.targets[self._own][:rows]).all(axis=1)
        blank = ~self._classes.any(axis=1) & self._spans("lost", "skipped")[:rows]
        if not (right | blank).all() or (self._session.landed and rows != len(sent)):
            line = int(np.argmin(np.r_[right | blank, False]))
            raise BreachError(f"line {line} has neither its classes nor an event")
        self._tally.lines_recorded += int(same[:until].sum())
        self._tally.lines_accounted += int(accounted[:until].sum())
        self._tally.lines_lost_in_kill += len(sent) - until

    def _check_finds(self, finds: list[Find]) -> None:
        if [find.id for find in finds] != list(range(1, len(finds) + 1)):
            raise BreachError("its finds are not numbered one by one")
        if len({_sent_part(find)[:4] for find in finds}) < len(finds):
            raise BreachError("it reports a find twice")
        cuts = np.array(outage_cuts(self._events))
        for find in finds:
            if ((cuts > find.first_line) & (cuts <= find.last_line)).any():
                raise BreachError(f"{find} spans an outage")
            if (find.lat is None) == (find.unplaced is None):
                raise BreachError(f"{find} does not have either a place or a reason")
            if find.lat is not None:
                error = self._error(find)
                if error > 1:
                    raise BreachError(f"{find} is {error:.1f} times as far out as it may be")
                self._tally.worst_find = max(self._tally.worst_find, error)
                self._tally.finds_placed += 1
        self._tally.finds += len(finds)

    def _error(self, find: Find) -> float:
        """Return a find's distance from the centre of its pixels, as a share of that allowed."""
        truth = self._plan.truth
        lines = slice(find.first_line, find.last_line + 1)
        places = self._flown.camera.places[self._own][lines]
        place = truth.metres(find.lat, find.lon)
        target = truth.nearest_target(np.array(place))
        own = (self._classes[lines] == _TARGET) & (truth.nearest_target(places) == target)
        allowed = float(self._maps.allowed[lines].max())
        if own.sum() == find.pixels:
            return float(abs(place - places[own].mean()) / allowed)
        # The swath crossed the target in several pieces, so the find's own pixels are not known.
        return float(np.abs(place - places[own]).min(initial=np.inf) / allowed)

    def _count_targets(self, finds: list[Find]) -> None:
        """Count the passes over a target with good navigation, and those that gave its place."""
        plan, truth, times = self._plan, self._plan.truth, self._times
        good = truth.during(times, "line", "turn") & ~plan.during(times, *_BAD_NAVIGATION, margin=1)
        if self._flown.killed in ("navigator", "run"):
            killed_at = next(fault.start for fault in plan.faults if fault.kind == "kill")
            back = _RESTART_SECONDS if self._flown.killed == "navigator" else 0
            good &= (times < killed_at - 5) | (times > killed_at + back)
        lines, samples = np.nonzero(self._flown.camera.targets[self._own])
        centres = truth.nearest_target(self._flown.camera.places[self._own][lines, samples])
        placed = [find for find in finds if find.lat is not None]
        places = np.array([truth.metres(find.lat, find.lon) for find in placed], complex)
        at_lines = np.array([find.line for find in placed])
        for centre in np.unique(centres):
            own = lines[centres == centre]
            for part in np.split(own, np.flatnonzero(np.diff(own) > 1) + 1):
                if len(part) >= _SIGHTING_PIXELS and good[part].all():
                    near = np.abs(places - centre) < 2 * TARGET_RADIUS
                    self._tally.targets_seen += 1
                    self._tally.targets_placed += bool(
                        (near & (at_lines >= part[0]) & (at_lines <= part[-1])).any()
                    )
