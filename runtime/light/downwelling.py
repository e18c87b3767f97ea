"""The gain that a downwelling sensor's log gives for a line, relative to the first line."""

import hashlib
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.polynomial import Polynomial

from ...formats.errors import SwathError
from ...formats.run.tail import Tail
from ...formats.sensor.downwelling import MAX_BYTES, Readings, parse_readings
from ...formats.text.decoding import decode, read_text
from ...formats.text.values import Values

_MAX_GAP = {"time": 3.0, "line": 256}  # or five of the log's usual steps, if that is more
_FAINT = 0.02  # of the brightest channel, below which a channel is mostly noise
_POLL_SECONDS = 0.2
_KEPT_ROWS = 1000  # of a log that grows


class Downwelling:
    """A finished log of a finished flight."""

    def __init__(
        self,
        path: Path,
        bands: int,
        wavelengths_nm: Sequence[float] | None,
        times: Values | None,
        first_line: int = 0,
    ) -> None:
        """`times` are the lines', in Unix seconds, and `first_line` is the first one's in its file.

        Raises SwathError if the log does not fit.
        """
        self._first_line = first_line
        self.path, self._bands, self._wavelengths, self._times = path, bands, wavelengths_nm, times
        self._reference: Values | None = None
        self._places, self._values = np.zeros(0), np.zeros((0, 0))
        self._begin()

    def _begin(self) -> None:
        self._add(parse_readings(self.path, read_text(self.path, MAX_BYTES)))
        first: float = self._first_line
        if self._key == "time":
            if self._times is None or not np.isfinite(self._times).any():
                cause = "gives times, and the lines have none"
                fix = "Number its rows in a column named line, or run a recording of swath run."
                raise SwathError(self.path, cause, fix)
            first = float(self._times[np.isfinite(self._times)][0])
        self._reference = self._reading(first)
        if self._reference is None:
            cause = f"has no reading near the first line, which is at {self._key} {first:.12g}"
            raise SwathError(self.path, cause, "Check that it is this flight's, on the same clock.")

    def _add(self, readings: Readings) -> None:
        self._key, self._channels = readings.key, readings.wavelengths_nm
        if self._channels is not None and len(self._channels) > 1 and self._wavelengths is None:
            cause = "has wavelengths, and neither the MODEL nor the camera names its own"
            raise SwathError(self.path, cause, "Give a log with one column, named irradiance.")
        lit = (readings.values > 0).any(axis=1)
        places = np.r_[self._places, readings.places[lit]]
        earlier = self._values.reshape(len(self._places), readings.values.shape[1])
        order = np.argsort(places, kind="stable")
        self._places, self._values = places[order], np.r_[earlier, readings.values[lit]][order]
        usual = float(np.median(np.diff(self._places))) if len(places) > 1 else 0
        self._max_gap = max(_MAX_GAP[self._key], 5 * usual)

    def digest(self) -> str:
        return hashlib.sha256(self._places.tobytes() + self._values.tobytes()).hexdigest()

    def gain(self, line: int, arrival: float) -> Values | None:
        """Return each band's gain at a line; None if there is no reading near it.

        `arrival` is on the monotonic clock.
        """
        reading = self._reading(self._place(line, arrival))
        if reading is None:
            return None
        reference = self._reference = reading if self._reference is None else self._reference
        sound = (reference > _FAINT * np.nanmax(reference)) & (reading > 0)
        if not sound.any():
            return None
        logs = np.log(reading[sound] / reference[sound])
        channels = np.zeros(1) if self._channels is None else self._channels[sound]
        if len(set(channels)) == 1 or self._wavelengths is None:
            return np.full(self._bands, np.exp(logs.mean()))
        curve = Polynomial.fit(channels, logs, min(len(set(channels)) - 1, 3))
        return np.asarray(np.exp(curve(np.clip(self._wavelengths, channels.min(), channels.max()))))

    def _place(self, line: int, arrival: float) -> float:
        if self._key == "line" or self._times is None:
            return self._first_line + line
        return float(self._times[line]) if line < len(self._times) else np.nan

    def _reading(self, place: float) -> Values | None:
        after = int(np.searchsorted(self._places, place))
        rows = np.arange(max(after - 1, 0), min(after + 1, len(self._places)))
        apart = np.abs(self._places[rows] - place)
        rows, apart = rows[apart <= self._max_gap], apart[apart <= self._max_gap]
        if not len(rows):
            return None
        return np.asarray(np.average(self._values[rows], axis=0, weights=apart[::-1] + 1e-9))


class GrowingDownwelling(Downwelling):
    """A log that the sensor is writing during the flight, by this computer's clock."""

    def _begin(self) -> None:
        self._tail = Tail(self.path)
        self._heading: list[bytes] = []
        self._has_rows = False
        self._key, self._max_gap, self._polled = "time", 0.0, -np.inf

    def digest(self) -> str:
        return "live"

    def _place(self, line: int, arrival: float) -> float:
        now = time.monotonic()
        if now - self._polled > _POLL_SECONDS:
            self._polled = now
            self._poll()
        return self._first_line + line if self._key == "line" else arrival + time.time() - now

    def _poll(self) -> None:
        """Take in the new rows. Raises SwathError if they cannot be read."""
        try:
            new = self._tail.read()
        except OSError as error:
            raise SwathError(self.path, f"cannot be read: {error.strerror}", "Check it.") from error
        if self._tail.afresh:
            self._heading, self._has_rows = [], False
        lines = self._heading + new
        if not self._has_rows:
            self._heading = lines
        if new and len(lines) > 1:
            readings = parse_readings(self.path, decode(b"\n".join(lines)))
            self._heading, self._has_rows = lines[: readings.first_row - 1], True
            if self._key == "time":
                self._places, self._values = self._places[-_KEPT_ROWS:], self._values[-_KEPT_ROWS:]
            self._add(readings)
