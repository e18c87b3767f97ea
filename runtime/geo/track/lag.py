"""How far apart two logs of one flight are, and the lag between their clocks."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ....formats.navigation.trajectory import Trajectory
from ....formats.text.values import Values
from ...geometry.level import metres_per_degree
from ...geometry.poses import MAX_GAP_SECONDS

MAX_APART = 4.0  # metres by which two sound receivers may differ
_MAX_LAG_ERROR = 0.3  # seconds
_PROBES = 256  # lines that stand for all
_PASSES = 16  # over one place, of which the nearest are tried
_MIN_CORRELATION = 0.9


def values_at(trajectory: Trajectory, key: str, times: Values) -> Values:
    """Interpolate one role of a log, giving NaN beyond its ends."""
    series = trajectory.series[key]
    return np.asarray(np.interp(times, series.times, series.values, np.nan, np.nan))


def covers(trajectory: Trajectory, times: Values) -> NDArray[np.bool_]:
    """Mark the times that lie near a position in the log."""
    rows = trajectory.series["lat"].times
    after = np.searchsorted(rows, times).clip(1, len(rows) - 1)
    inside = (times >= rows[0]) & (times <= rows[-1])
    return np.asarray(inside & (rows[after] - rows[after - 1] <= 2 * MAX_GAP_SECONDS))


class TrackPair:
    """Two logs, with the same lines' times on the clock of each.

    Attributes:
        lag: The seconds to add to the first's times so that it best fits the second.
    """

    def __init__(
        self, first: Trajectory, second: Trajectory, first_times: Values, second_times: Values
    ) -> None:
        stride = len(first_times) // _PROBES + 1
        self.first = first
        self.second = second
        self.first_times = first_times[::stride]
        self.second_times = second_times[::stride]
        middle = len(self.second_times) // 2
        row = np.searchsorted(second.series["lat"].times, self.second_times[middle])
        origin = second.series["lat"].values[row], second.series["lon"].values[row]
        self._times, self._track = _in_metres(first, *origin)
        self._places = np.interp(self.second_times, *_in_metres(second, *origin))
        self.lag = self._lag_by_position(middle)
        by_attitude = self._lag_by_attitude()
        self._exact = by_attitude is not None
        self.lag = self.lag if by_attitude is None else by_attitude

    def distance(self, lag: float) -> float:
        """Return the usual metres between the two, with `lag` added; NaN if they barely overlap."""
        places = np.interp(self.first_times + lag, self._times, self._track, np.nan, np.nan)
        apart = np.abs(places - self._places)
        return float(np.nanmedian(apart)) if np.isfinite(apart).mean() > 0.25 else math.nan

    def agree(self, lag: float) -> bool:
        """Tell whether the two agree once `lag` is added to the first's times."""
        late = self._exact and abs(lag - self.lag) > _MAX_LAG_ERROR
        return self.distance(lag) <= MAX_APART and not late

    def _lag_by_position(self, middle: int) -> float:
        """Try each pass of the first log over the middle line's place, and refine the best."""
        apart = np.abs(self._track - self._places[middle])
        lags = [0.0]
        for _ in range(_PASSES):
            nearest = self._times[apart.argmin()]
            lags.append(nearest - self.first_times[middle])
            apart[np.abs(self._times - nearest) < 5] = np.inf
        lag = self._nearest(np.array(lags))
        for reach in (5.0, 0.1):
            lag = self._nearest(lag + np.linspace(-reach, reach, 101))
        return lag

    def _nearest(self, lags: Values) -> float:
        distances = np.nan_to_num([self.distance(lag) for lag in lags], nan=np.inf)
        return float(lags[distances.argmin()])

    def _lag_by_attitude(self) -> float | None:
        """Refine the lag by roll and pitch, which a receiver's error along the track leaves alone.

        Return None if they do not single one out.
        """
        lags = self.lag + np.linspace(-2, 2, 401)
        fits = np.zeros(len(lags))
        for key in ("roll", "pitch"):
            own = values_at(self.first, key, self.first_times + lags[:, None])
            fits += _correlations(own, values_at(self.second, key, self.second_times)) / 2
        best = fits.argmax()
        rivals = fits[np.abs(lags - lags[best]) > _MAX_LAG_ERROR]
        clear = fits[best] > _MIN_CORRELATION and 1 - rivals.max() > 2 * (1 - fits[best]) + 1e-3
        return float(lags[best]) if clear else None


def best_lag(pair: TrackPair) -> tuple[float, float]:
    """Return the pair's lag and the metres that it leaves, by whichever log reaches far enough."""
    lag, remaining = pair.lag, pair.distance(pair.lag)
    if covers(pair.first, pair.first_times).all():
        reverse = TrackPair(pair.second, pair.first, pair.second_times, pair.first_times)
        if not remaining <= reverse.distance(reverse.lag) + 0.1:
            return -reverse.lag, reverse.distance(reverse.lag)
    return lag, remaining


def _in_metres(
    trajectory: Trajectory, lat: float, lon: float
) -> tuple[Values, NDArray[np.complex128]]:
    """Return a log's times, and its positions as east + i north from a place."""
    north, east = metres_per_degree(lat)
    lats, lons = trajectory.series["lat"], trajectory.series["lon"]
    eastward = np.interp(lats.times, lons.times, (lons.values - lon + 180) % 360 - 180)
    return lats.times, np.asarray(eastward * east + 1j * (lats.values - lat) * north, complex)


def _correlations(rows: Values, wanted: Values) -> Values:
    """Correlate each row with `wanted`, whatever their units and signs; 0 if either is steady."""
    known = np.isfinite(rows + wanted)
    counts = np.maximum(known.sum(axis=1, keepdims=True), 1)
    centred = []
    for values in (rows, wanted):
        means = np.where(known, values, 0).sum(axis=1, keepdims=True) / counts
        centred.append(np.where(known, values - means, 0))
    spread = np.prod(np.linalg.norm(centred, axis=2), axis=0)
    enough = (spread > 1e-9) & (known.mean(axis=1) > 0.5)
    return np.asarray(
        np.abs(np.prod(centred, axis=0).sum(axis=1)) / np.where(enough, spread, np.inf)
    )
