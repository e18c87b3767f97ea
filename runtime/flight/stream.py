"""The push API, for code that is handed lines: a vendor SDK's frame callback, say."""

from __future__ import annotations

import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ...formats.errors import SwathError
from ...formats.limits import MAX_GAP_LINES, check_geometry
from ...formats.model.folder import Model
from ...formats.paths import PathLike
from ...formats.run.folder import RunFolder, check_new_run
from ...formats.run.report import RunReport
from ..detection.options import with_run_options
from ..options import InputKind, takes
from ..output import spooled_log
from ..pipeline.policy import FaultGroup, Policy
from ..pipeline.stage import AbandonedError
from ..pipeline.wiring import ResumeState
from ..pipeline.writer import Listeners, ObjectsCallback, RowsCallback
from ..planning.camera import Camera
from .launch import Launch
from .options import StreamOptions
from .preflight import Preflight

_NAME = "the stream"


class Stream:
    """Segments the lines that are pushed into it. Use it as a context manager, or call `close`.

    Args:
        model: A MODEL folder.
        samples: Pixels in a line.
        bands: Bands in a line, before any sensor profile.
        dtype: The type of the raw values.
        live: If true, `push` never waits and overload skips lines. If false, it waits and nothing
            is skipped.
        output: A RUN folder to make.
        on_rows: Called with the number of a line and the uint8 rows `[n, samples]` from there on.
            0 is no data, and k + 1 is class k.
        on_objects: Called with each list of objects that a detector completes.
        wavelengths_nm: The centre of each band, to check against the MODEL's.
        ignore_value: The raw value that means no data.

    Raises:
        SwathError: If `output` is in use, the results have nowhere to go, or the lines do not fit
            the MODEL. With `record` the stream records all the same, and `close` raises the last.
    """

    @takes(StreamOptions)
    def __init__(
        self,
        model: Model | PathLike,
        *,
        samples: int,
        bands: int,
        dtype: DTypeLike = np.uint16,
        live: bool,
        output: PathLike | None = None,
        on_rows: RowsCallback | None = None,
        on_objects: ObjectsCallback | None = None,
        wavelengths_nm: Sequence[float] | None = None,
        ignore_value: float | None = None,
        **keywords: Any,
    ) -> None:
        options = StreamOptions(**keywords)
        options.check(_NAME, InputKind.PUSHED)
        record = options.record
        if output is not None:
            check_new_run(output)
        elif record or (on_rows is None and on_objects is None):
            cause = "has nowhere to record" if record else "has nowhere to send results"
            raise SwathError(_NAME, cause, "Give output." if record else "Give output or on_rows.")
        self._dtype = np.dtype(dtype).newbyteorder("=")
        self._shape = (bands, samples)
        check_geometry(_NAME, 1, samples, bands, self._dtype.itemsize)
        if wavelengths_nm is not None and len(wavelengths_nm) != bands:
            cause = f"has {len(wavelengths_nm)} wavelengths for {bands} bands"
            raise SwathError(_NAME, cause, "Give one for each band.")
        preflight = Preflight(record)
        camera = Camera(
            _NAME,
            samples,
            bands,
            self._dtype,
            wavelengths_nm=wavelengths_nm,
            ignore_value=ignore_value,
            paced=live,
        )
        policy = Policy(live=live, repeatable=False, **options.values(FaultGroup))
        launch = Launch(camera, policy, preflight)
        with preflight.optional("the model"):
            model = with_run_options(model, options.min_score, None, needed=on_objects is not None)
            launch.load(model, options)
        with ExitStack() as unstarted:
            unstarted.callback(launch.close)
            folder = None
            if output is not None:
                folder = unstarted.enter_context(RunFolder(output, launch.inputs, resume=False))
            self._pipeline = launch.start(folder, ResumeState(), Listeners(on_rows, on_objects))
            unstarted.pop_all()
        self._messages = ExitStack()
        if live:
            self._messages.enter_context(spooled_log())
        self._pushing, self._closing = threading.Lock(), threading.Lock()
        self._closed = False

    def push(
        self,
        lines: ArrayLike,
        *,
        number: int | None = None,
        stamp: ArrayLike = 0.0,
        outage: str | None = None,
    ) -> None:
        """Take a line `[bands, samples]` or a block `[n, bands, samples]`, from any thread.

        The values are copied before this returns. `number` is the first line's number, counted from
        0; numbers passed over are lost lines. `stamp` is the camera's time in seconds, one or one
        per line, which is kept with a recording. `outage` says why these lines do not continue the
        ground of the last, such as "the camera restarted"; the network does not join the two.

        Raises SwathError if `lines` has another shape or type, `number` goes back, or the stream
        has failed or is closed.
        """
        arrival = time.monotonic()
        block = np.asarray(lines)
        if block.ndim not in (2, 3) or block.shape[-2:] != self._shape:
            fix = f"Push [bands, samples] = {list(self._shape)}, or a stack of those."
            raise SwathError(_NAME, f"was given the shape {list(block.shape)}", fix)
        if not np.can_cast(block.dtype, self._dtype):
            fix = "Convert them, or open the stream with their dtype."
            raise SwathError(_NAME, f"takes {self._dtype}, but was given {block.dtype}", fix)
        block = block[None] if block.ndim == 2 else block
        stamps = np.broadcast_to(stamp, len(block))
        intake = self._pipeline.intake
        with self._pushing:
            first = self._first_line(number)
            done = 0
            try:
                while done < len(block):
                    room, times = intake.reserve()
                    count = min(len(room), len(block) - done)
                    room[:count] = block[done : done + count]
                    times[:count, 0] = arrival
                    times[:count, 1] = stamps[done : done + count]
                    cause = None if done else outage
                    self._pipeline.outages.commit(first + done, times[:count], cause)
                    done += count
            except AbandonedError:
                closed = SwathError(_NAME, "is closed", "Stop the camera before closing it.")
                raise self._pipeline.error or closed from None

    def _first_line(self, number: int | None) -> int:
        expected = self._pipeline.intake.next_line
        if number is not None and not expected <= number <= expected + MAX_GAP_LINES:
            fix = "Number lines from 0 upwards, for example as the frame id less the first one."
            raise SwathError(_NAME, f"expected line {expected}, but was given line {number}", fix)
        return expected if number is None else int(number)

    def report(self) -> RunReport:
        """Return the figures so far."""
        return self._pipeline.report("complete" if self._closed else "running")

    def close(self) -> RunReport:
        """Flush every line pushed. Raises the first failure, if there was one."""
        with self._closing:
            if not self._closed:
                self._closed = True
                with self._messages:
                    self._pipeline.finish("complete")
        return self.report()

    def __enter__(self) -> Stream:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
