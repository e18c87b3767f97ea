"""Where a network comes from: a PyTorch checkpoint, or the user's own ONNX file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ...formats.errors import SwathError, first_line
from ...formats.model.spectra import KnownSpectra
from ...formats.normalisation import Normalisation
from ...formats.paths import PathLike
from ..graph.classical.thresholds import with_firm_thresholds
from ..graph.foreign.conventions import Conventions
from ..graph.foreign.plain import DEFAULT_TILE, Plain
from ..graph.foreign.reading import read_written
from ..graph.network import Network, image_port
from ..graph.operators import compares_activations
from ..graph.probe import logits, noise
from .comparison import check_logits
from .onnx_file import OnnxFile, open_onnx_file

if TYPE_CHECKING:
    from ...models.detection.checkpoint import DetectorCheckpoint
    from ...models.loading.look_ahead import LookAhead


@dataclass(frozen=True)
class Imported:
    network: Network
    architecture: str
    tile: int
    error: float | None = None
    """Largest difference from PyTorch, as a share of the logits' range."""
    class_names: tuple[str, ...] | None = None
    wavelengths_nm: tuple[float, ...] | None = None
    normalisation: Normalisation | None = None
    reference: str = ""
    """What the plain graph is compared with, for the report."""
    file: OnnxFile | None = None
    """Where the network came as a graph."""
    own_tile: bool = False
    """Whether a checkpoint says what size it was trained at."""
    look_ahead: "LookAhead | None" = None
    spectra: KnownSpectra | None = None

    @property
    def bands(self) -> int:
        return int(self.network.inputs[0].shape[1])

    @property
    def classes(self) -> int:
        return int(self.network.outputs[0].shape[1])

    @property
    def plain(self) -> Plain | None:
        return self.file.plain if self.file else None

    def taking(self, normalisation: Normalisation) -> "Imported":
        """Return this network, adapted to input that ingest has normalised in this way."""
        return replace(self, network=with_firm_thresholds(self.network, normalisation))


def read_detector(
    path: Path, config: PathLike | None, fold_gates: bool | None
) -> "DetectorCheckpoint | None":
    """Read a detector's checkpoint, or return None if the file holds another kind of network."""
    if path.suffix.lower() == ".onnx":
        return None
    from ...models.loading.weights import is_detector, read_weights
    from .stored_forward import is_exported_program

    if is_exported_program(path) or not is_detector(weights := read_weights(path)):
        return None
    from ...models.detection.importer import detector_from

    return detector_from(path, weights, config, fold_gates)


def import_network(
    path: Path,
    arch: str | None,
    tile: int | None,
    conventions: Conventions | None = None,
    rounding: bool = True,
    bands: Callable[[], int | None] = lambda: None,
) -> Imported:
    """Import a segmentation network.

    With `rounding`, a quantised file keeps its own rounding. `bands` is asked for those of the
    user's data if a graph leaves their number free.
    """
    conventions = conventions or Conventions()
    opened = partial(
        open_onnx_file, conventions=conventions, tile=tile, rounding=rounding, bands=bands
    )
    if path.suffix.lower() == ".onnx":
        written, graph = read_written(path)
        ours = any(entry.key == "swath" for entry in written.metadata_props)
        if ours and graph.outputs[0].name == "embeddings":  # It would pass for a patch classifier.
            fix = "From the checkpoint that it was made of, train one with: swath train CUBE "
            fix += "--labels LABELS --init CHECKPOINT -o tuned.pt, and then use tuned.pt."
            raise SwathError(path, "is from swath embed, and has no classifier", fix)
        file = opened(path, written, graph)
        return _from_onnx(file, arch or "onnx", "the file itself on ONNX Runtime")
    from .stored_forward import stored_forward

    if network := stored_forward(path, tile or DEFAULT_TILE):
        file = opened(path, network.to_onnx(), network)
        return _from_onnx(file, arch or "pytorch", "the graph of the file's own forward")
    if conventions != Conventions():
        cause = "holds a network that Swath knows, so the options for ONNX ports do not apply"
        raise SwathError(path, cause, "Leave them out, or export your own forward as ONNX.")
    return _from_checkpoint(path, arch, tile)


def _from_checkpoint(path: Path, arch: str | None, tile: int | None) -> Imported:
    import torch

    from ...models.loading.checkpoint import load_checkpoint
    from ..graph.from_torch import IMAGE_AXES, from_torch

    checkpoint = load_checkpoint(path, arch)
    tile = tile or checkpoint.tile or DEFAULT_TILE
    # Another batch and size than the captured one, to show that the graph is not tied to it.
    trial = noise(2, checkpoint.bands, tile, 2 * tile)
    try:
        with torch.no_grad():
            expected = checkpoint.network(torch.from_numpy(trial)).numpy()
        if expected.shape[2:] != trial.shape[2:]:
            raise RuntimeError(f"the output is {expected.shape[2]} lines high")
    except RuntimeError as error:
        cause = f"does not run on tiles of {tile} ({first_line(error)})"
        raise SwathError(path, cause, "Give a --tile that its strides divide, like 64.") from error
    example = {"input": torch.zeros(2, checkpoint.bands, tile, tile)}
    network = from_torch(checkpoint.network, example, ["logits"], IMAGE_AXES)
    network = replace(
        network,
        inputs=[image_port(network.inputs[0].name, checkpoint.bands)],
        outputs=[image_port(network.outputs[0].name, checkpoint.classes)],
    )
    actual = logits(network, trial)
    jumps = compares_activations(network)
    gap = check_logits(path, "the exported graph", actual, "PyTorch", expected, jumps=jumps)
    return Imported(
        network,
        checkpoint.arch,
        tile,
        error=gap,
        class_names=checkpoint.class_names,
        wavelengths_nm=checkpoint.wavelengths_nm,
        normalisation=checkpoint.normalisation,
        reference=f"Swath's own {checkpoint.arch} with the file's weights",
        own_tile=checkpoint.tile is not None,
        look_ahead=checkpoint.look_ahead,
        spectra=checkpoint.spectra,
    )


def _from_onnx(file: OnnxFile, architecture: str, reference: str) -> Imported:
    plain = file.plain
    return Imported(
        plain.network,
        architecture,
        plain.tile,
        class_names=plain.decision.names,
        reference=reference,
        file=file,
    )
