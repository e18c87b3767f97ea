"""How the autopilot's clock stands to ours, as learnt from messages that a link delays."""

import math
from collections import deque

WINDOW_SECONDS = 10.0
LEAP_SECONDS = 1.0  # a sender's clock that gains this much at once has been set
MAX_BACKLOG_SECONDS = 10.0  # a clock that stays further behind for a whole window has been set
_DRIFT = 2e-4  # the most seconds a second by which two crystals part
_BACK_SECONDS = 0.2  # a sender's clock that goes back by this much has been set
_LATE_SECONDS, _SILENT_SECONDS = 0.25, 1.5
_ERROR_SECONDS = 0.03  # from which written times are worth correcting
_FINE_SECONDS = 0.003
_STEADY_SECONDS = 1.0  # without a quicker message, after which a backlog has cleared


class SenderClock:
    """A message can come late but never early, so the quickest of the last few seconds tells.

    Clocks drift apart only slowly, so a delay that grows faster than that is the link's backlog.
    """

    def __init__(self) -> None:
        self.delay = math.inf
        """What to add to the sender's time."""
        self.first_arrival = -math.inf
        self._recent: deque[tuple[float, float]] = deque()  # (flowed, delay), with delays rising
        self._flowed = 0.0  # seconds, without those in which a stalled link stood still
        self._latest = -math.inf, -math.inf  # an arrival, and the latest time of the sender's
        self._own_times: dict[str, float] = {}
        self._prompt_at = self._fell_at = 0.0
        self._fell_to = math.inf
        self._highest = -math.inf  # of the delays that were used, less the drift since
        self._uses: list[tuple[float, float]] = []  # times given out, with the delay then

    def was_set(self, arrival: float, own_time: float, series: str) -> bool:
        """Tell whether a reading shows a new clock, as after a reboot or a first fix."""
        if not self._recent:
            return False
        went_back = own_time < self._own_times.get(series, -math.inf) - _BACK_SECONDS
        fell_behind = self._recent[0][1] > self.delay + MAX_BACKLOG_SECONDS
        return went_back or fell_behind or arrival - own_time < self.delay - LEAP_SECONDS

    def add(self, arrival: float, own_time: float, series: str) -> None:
        delay = arrival - own_time
        if self._recent:
            ticked = max(own_time - self._latest[1], 0)
            self._flowed += min(arrival - self._latest[0], ticked)
            self.delay += _DRIFT * ticked
            self._highest -= _DRIFT * ticked
        else:
            self.first_arrival = arrival
        while self._recent and self._recent[-1][1] >= delay:
            self._recent.pop()
        self._recent.append((self._flowed, delay))
        while self._recent[0][0] < self._flowed - WINDOW_SECONDS:
            self._recent.popleft()
        self.delay = min(self.delay, self._recent[0][1])
        if abs(self.delay - self._fell_to) > _FINE_SECONDS:
            self._fell_at = self._flowed if self.delay < self._fell_to else self._fell_at
            self._fell_to = self.delay
        if delay < self.delay + _LATE_SECONDS:
            self._prompt_at = self._flowed
        self._latest = arrival, max(own_time, self._latest[1])
        self._own_times[series] = own_time

    @property
    def is_behind(self) -> bool:
        """Whether messages have kept coming for a while, and all of them late."""
        return self._flowed - self._prompt_at > _SILENT_SECONDS

    def is_prompt(self, arrival: float) -> bool:
        """Tell whether the link was up to date at `arrival`, as far as timed readings show."""
        if not self._recent:
            return True
        late = self._latest[0] - self._latest[1] - self.delay
        return late < _LATE_SECONDS and arrival - self._latest[0] < _SILENT_SECONDS

    def note_use(self, moment: float) -> None:
        """Remember that a reading was given the time `moment`, by the delay as it is now."""
        uses = self._uses
        if uses and moment <= uses[-1][0]:
            return
        if len(uses) > 1 and max(abs(self.delay - used) for _, used in uses[-2:]) < _FINE_SECONDS:
            uses.pop()
        uses.append((moment, self.delay))
        self._highest = max(self._highest, self.delay)

    def past_errors(self) -> list[tuple[float, float]]:
        """Return times that were given out and how late they were, if a quicker link has shown it.

        Nothing can show a backlog that is there from the first message, until it clears.
        """
        is_steady = self._flowed - self._fell_at > _STEADY_SECONDS
        if not is_steady or self._highest < self.delay + _ERROR_SECONDS:
            return []
        now = self._latest[0]
        return [(at, max(used - self.delay - _DRIFT * (now - at), 0)) for at, used in self._uses]

    def forget_errors(self, errors: list[tuple[float, float]]) -> None:
        """Take the `errors` that `past_errors` gave as corrected."""
        pairs = zip(self._uses, errors, strict=True)
        self._uses = [(at - error, used - error) for (at, used), (_, error) in pairs]
        self._highest = self.delay
