"""Which window a network's gates may have within a look-ahead, going by the streaming compiler."""

from dataclasses import dataclass
from pathlib import Path

from ...formats.errors import SwathError
from ...formats.model.folder import Continuous
from ...models.loading.look_ahead import LookAhead


@dataclass(frozen=True)
class LookAheadOptions:
    present: Continuous
    """The checkpoint's geometry as it is."""
    fitting: list[Continuous]
    """Those that keep to the look-ahead, the shortest first. No window means steady gates."""


def options_within(
    path: Path, tile: int | None, own: LookAhead | None, lines: int
) -> LookAheadOptions:
    """Find the geometries that look at most `lines` ahead, or raise SwathError if there is none.

    `own` is what the checkpoint was fitted to before.
    """
    # Not at the top: training alone needs no ONNX.
    from ...export.graph.simplify import simplify
    from ...export.segmentation.importing import import_network
    from ...export.streaming import look_ahead
    from ...export.streaming.gates import centred_window
    from ...export.streaming.state import NotStreamableError

    imported = import_network(path, None, tile)
    network = simplify(imported.network, imported.tile)
    tile = imported.tile
    network = look_ahead.without_steady_gates(network, tile)
    window = (own and own.window) or centred_window(network, tile)
    try:
        made = look_ahead.streamed_with(network, window, tile)
    except NotStreamableError as error:
        cause = f"has no continuous mode, and so no look-ahead: {error}"
        raise SwathError(path, cause, "Leave out --look-ahead.") from error
    present = Continuous(made.delay, made.multiple, made.history, window)
    if present.delay <= lines:
        return LookAheadOptions(present, [present])
    made = look_ahead.streamed_without_gates(network, tile)
    if made.delay > lines:
        cause = f"cannot look only {lines} lines ahead: its convolutions alone need {made.delay}"
        raise SwathError(path, cause, f"Give --look-ahead {made.delay} or more.")
    steady = Continuous(made.delay, made.multiple, made.history)
    for window in look_ahead.shorter_windows(network, tile):
        if (made := look_ahead.streamed_with(network, window, tile)).delay <= lines:
            sliding = Continuous(made.delay, made.multiple, made.history, window)
            return LookAheadOptions(present, [steady, sliding])
    return LookAheadOptions(present, [steady])
