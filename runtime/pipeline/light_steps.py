"""Hands batches to ingest in the steps at which the light is judged or its correction changes."""

from collections.abc import Callable
from dataclasses import replace

from ..light.follower import LightFollower
from .intake import Batch


class LightSteps:
    """To match the light, it keeps the first lines back until they have shown what it is."""

    def __init__(self, follower: LightFollower, ingest: Callable[[Batch], None]) -> None:
        self._follower, self._ingest = follower, ingest
        self._held: list[Batch] | None = [] if follower.first_lines else None

    def add(self, batch: Batch) -> None:
        if self._held is None:
            self._pass_on(batch)
            return
        self._follower.look_ahead(batch.first, batch.lines, batch.times[:, 0])
        self._held.append(replace(batch, lines=batch.lines.copy(), times=batch.times.copy()))
        # A batch of no lines says that the source has fallen silent.
        if not len(batch.lines) or batch.first + len(batch.lines) >= self._follower.first_lines:
            self._release()

    def finish(self) -> None:
        self._release()
        self._follower.finish()

    def _release(self) -> None:
        held, self._held = self._held or [], None
        for batch in held:
            self._pass_on(batch)

    def _pass_on(self, batch: Batch) -> None:
        if not len(batch.lines):
            self._ingest(batch)
        done = 0
        while done < len(batch.lines):
            line = batch.first + done
            stop = self._follower.begin(line, float(batch.times[done, 0])) - batch.first
            part = replace(
                batch, first=line, lines=batch.lines[done:stop], times=batch.times[done:stop]
            )
            self._follower.see(line, part.lines)
            self._ingest(part)
            done = stop
