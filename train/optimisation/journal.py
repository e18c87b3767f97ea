"""What a run leaves beside its output as it goes: a curve, and the state to resume from."""

import io
import json
import logging
import os
import signal
import threading
import time
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...formats.cubes.growing_image import replace_file
from ...formats.errors import SwathError, check_version, first_line
from ...formats.new_file import check_new
from .curve import Series, draw_curve

log = logging.getLogger(__name__)

FORMAT_VERSION = 3
"""A journal whose settings name no method is still version 1, and 2 if they name no light."""
SAVE_SECONDS = 60.0
VALIDATIONS = 20
"""How often in a run the validation labels are scored."""


def resume_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.resume")


def curve_path(output: Path) -> Path:
    return output.with_name(f"{output.stem}.curve.svg")


def check_outputs(output: Path, resume: bool) -> None:
    """Fail now if the run would replace a file that is not its own."""
    check_new(output)
    if not os.path.lexists(resume_path(output)):
        check_new(curve_path(output))
    elif not resume:
        fix = f"Add --resume to go on, or remove it and {curve_path(output).name} to start afresh."
        raise SwathError(resume_path(output), "holds an unfinished run", fix)


def saved_version(output: Path) -> int | None:
    """Return the format version of the journal beside `output`, if there is one that opens."""
    try:
        state = torch.load(resume_path(output), map_location="cpu", weights_only=True)
        return int(state["format_version"])
    except Exception:  # `Journal` says what is wrong with it.
        return None


def first_version_weights(output: Path, prefix: str = "") -> dict[str, Tensor]:
    """Return the weights under `prefix` in the journal beside `output`, if it is of version 1."""
    try:
        state = torch.load(resume_path(output), map_location="cpu", weights_only=True)
        weights = state["network"].items() if state["format_version"] == 1 else ()
        return {key.removeprefix(prefix): t for key, t in weights if key.startswith(prefix)}
    except Exception:  # `Journal` says what is wrong with it.
        return {}


def digest(*arrays: Any) -> int:
    """Return a checksum, by which a resumed run knows that its data is the same."""
    value = 0
    for array in arrays:
        value = zlib.crc32(np.ascontiguousarray(array).data.cast("B"), value)
    return value


class Journal:
    """A run's curve and resume state.

    Call `follow`, hand the journal to `optimise`, and `close` it once the output is written.
    """

    def __init__(self, output: Path, settings: Mapping[str, Any]) -> None:
        """Start a journal. A saved run is resumed only if it has these JSON `settings`."""
        self._output = output
        self._settings = json.loads(json.dumps(settings))
        self._series: Series = defaultdict(list)
        self._best: dict[str, Tensor] = {}
        self._signalled = False

    def follow(
        self,
        network: nn.Module,
        random: np.random.Generator,
        validate: Callable[[], float] | None = None,
    ) -> None:
        """Track what changes from step to step. With `validate`, end on the best weights."""
        self._network, self._random, self._validate = network, random, validate

    def note(self, name: str, value: float) -> None:
        """Add a point to the curve, at the step under way."""
        self._series[name].append((len(self._losses), value))

    @contextmanager
    def keeping(self, optimiser: Any, scaler: Any, losses: list[float]) -> Iterator[None]:
        """Restore a saved run, `losses` included, and hold Ctrl-C and SIGTERM to a step's end."""
        self._parts = {"network": self._network, "optimiser": optimiser, "scaler": scaler}
        self._losses = losses
        self._saved = time.monotonic()
        if os.path.lexists(resume_path(self._output)):
            self._restore()
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    stack.callback(signal.signal, number, signal.signal(number, self._on_signal))
            yield
        if self._best:
            self._network.load_state_dict(self._best)

    def after_step(self, steps: int) -> None:
        done = len(self._losses)
        if self._validate and done * VALIDATIONS // steps > (done - 1) * VALIDATIONS // steps:
            score = self._validate()
            if all(score >= earlier for _, earlier in self._series["validation mIoU"]):
                self._best = {key: t.clone() for key, t in self._network.state_dict().items()}
            self.note("validation mIoU", score)
        if self._signalled or time.monotonic() - self._saved >= SAVE_SECONDS:
            self._save()
        if self._signalled:
            log.info("Saved at step %d of %d: add --resume to go on", done, steps)
            raise KeyboardInterrupt

    def close(self) -> Path:
        """Draw the whole curve, drop the saved state, and return the curve's path."""
        self._draw()
        resume_path(self._output).unlink(missing_ok=True)
        return curve_path(self._output)

    def _on_signal(self, *_: object) -> None:
        if self._signalled:  # The second one does not wait.
            raise KeyboardInterrupt
        self._signalled = True

    def _draw(self) -> None:
        series = {"loss": list(enumerate(self._losses, 1)), **self._series}
        replace_file(curve_path(self._output), draw_curve(self._output.name, series).encode())

    def _save(self) -> None:
        record = {
            "settings": self._settings,
            "losses": self._losses,
            "series": self._series,
            "random": self._random.bit_generator.state,
        }
        state = {name: part.state_dict() for name, part in self._parts.items()}
        version = 1 + ("method" in self._settings) + ("other_light" in self._settings)
        state |= {"format_version": version, "record": json.dumps(record)}
        content = io.BytesIO()
        torch.save(state | {"best": self._best}, content)
        self._output.parent.mkdir(parents=True, exist_ok=True)
        replace_file(resume_path(self._output), content.getvalue())
        self._draw()
        self._saved = time.monotonic()

    def _restore(self) -> None:
        path = resume_path(self._output)
        fix = f"Remove it and {curve_path(self._output).name} to start afresh."
        try:
            with zipfile.ZipFile(path) as archive:
                if archive.testzip():  # torch.load does not look at the checksums.
                    raise ValueError("it fails its checksums")
            state = torch.load(path, map_location="cpu", weights_only=True)
            check_version(path, state["format_version"], FORMAT_VERSION)
            record = json.loads(state["record"])
            if other := [k for k, v in self._settings.items() if record["settings"].get(k) != v]:
                cause = f"is from a run that differs in {', '.join(other)}"
                raise SwathError(path, cause, f"Repeat that run's command with --resume. {fix}")
            for name, part in self._parts.items():
                if state[name]:  # A run in FP32 leaves no loss scale.
                    part.load_state_dict(state[name])
            self._random.bit_generator.state = record["random"]
            self._losses[:], self._best = record["losses"], state["best"]
            self._series.update(record["series"])
        except (SwathError, PermissionError):
            raise
        except Exception as error:  # A damaged archive can raise nearly anything.
            raise SwathError(path, f"is damaged: {first_line(error)}", fix) from error
        log.info("Resuming %s after step %d", self._output, len(self._losses))
