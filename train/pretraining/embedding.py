"""`swath embed`: a pre-trained HyperKon's vector for each patch, as numbers or as an ONNX file."""

import json
import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ...formats.cubes.opening import open_input
from ...formats.errors import SwathError
from ...formats.new_file import check_new, new_file
from ...formats.normalisation import Floats, Normalisation, choose_normalisation, unchanged
from ...formats.paths import PathLike
from ...formats.progress import progress_bar
from ...metrics.retrieval import nearest
from ...models import Checkpoint, load_checkpoint
from ...models.segmentation.hyperkon import Contrastive
from ..data.crops import as_batch, window_starts
from ..data.scene import read_scene
from ..data.stretch import Stretch, takes_stretched
from ..optimisation.loop import choose_device
from ..ranges import check_range

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
PAPER_TILE, MAX_TILE = 160, 1024
_BATCH, _BATCH_PIXELS = 16, 1 << 16


@dataclass(frozen=True, eq=False)
class Embeddings:
    """A vector for each patch of a cube. A patch is `tile` pixels on a side."""

    vectors: Floats
    """`[patches, size]`, each of length 1. `pretrain` gives them a size of 128."""
    corners: NDArray[np.int64]
    """`[patches, 2]`: each patch's first line and sample."""
    tile: int

    def like(self, line: int, sample: int, top: int = 5) -> list[dict[str, float]]:
        """Find the `top` other patches most like the one centred nearest to a pixel, best first.

        Each has its corner's `line` and `sample`, and a cosine `similarity`. Raises SwathError if
        no patch holds the pixel.
        """
        gaps = np.abs(self.corners + (self.tile - 1) / 2 - (line, sample)).max(1)
        if gaps.min() > self.tile / 2:
            cause = f"no patch holds line {line}, sample {sample}"
            raise SwathError("--like", cause, "Give a pixel of the cube that has data.")
        own = int(gaps.argmin())
        found = zip(*nearest(self.vectors[own], self.vectors, top + 1), strict=True)
        others = [(*map(int, self.corners[k]), float(s)) for k, s in found if k != own][:top]
        return [dict(zip(("line", "sample", "similarity"), row, strict=True)) for row in others]

    def save(self, path: PathLike) -> None:
        """Write the fields as an .npz file. Raises SwathError if `path` exists."""
        with new_file(Path(path)) as file:
            np.savez(file, format_version=FORMAT_VERSION, **vars(self))


def _backbone(
    path: PathLike, tile: int | None, scale: float | None, mean_std: PathLike | None
) -> tuple[Checkpoint, Contrastive, Normalisation | None, int]:
    """Load a HyperKon, its normalisation and its tile. None means that patches are stretched."""
    check_range("tile", tile, minimum=2, maximum=MAX_TILE)
    found = load_checkpoint(path, pretrained=True)
    if found.pretext != "contrastive" or not isinstance(found.network, Contrastive):
        fix = "Give a HyperKon from swath pretrain, or from its authors' training code."
        raise SwathError(path, "has no trained projection head", fix)
    tile = tile or found.tile or PAPER_TILE
    if takes_stretched(found) and scale is None and mean_std is None:
        message = "%s: does not say how its input was normalised. Stretching each band of a patch "
        message += "from its 1st to its 99th percentile, as its authors do; or give --scale or "
        log.warning(message + "--mean-std", path)
        return found, found.network, None, tile
    normalisation = choose_normalisation(path, found.normalisation, found.bands, scale, mean_std)
    return found, found.network, normalisation, tile


@torch.no_grad()
def embed(
    checkpoint: PathLike,
    data: PathLike,
    *,
    stride: int | None = None,
    tile: int | None = None,
    scale: float | None = None,
    mean_std: PathLike | None = None,
    device: str = "auto",
) -> Embeddings:
    """Embed every patch of the cube `data` that has data, reading a row of patches at a time.

    `checkpoint` is a HyperKon from `pretrain` or from its authors' code. `tile` is a patch's side,
    by default the file's or else 160, and `stride` is by default a tile. `scale` or `mean_std`
    replaces the file's normalisation; with none, each patch is stretched as the authors do.
    `device` is "auto", "cpu" or "cuda".

    Raises SwathError for another network, or a cube with other bands.
    """
    found, network, own, tile = _backbone(checkpoint, tile, scale, mean_std)
    normalisation = own or unchanged(found.bands)
    stretch = nn.Identity() if own else Stretch()
    batch = min(_BATCH, max(1, _BATCH_PIXELS // tile**2))
    check_range("stride", stride, minimum=1)
    processor = choose_device(device)
    vectors = []
    corners = []
    network.to(processor)
    with open_input(data) as cube:
        if cube.bands != found.bands:
            cause = f"has {cube.bands} bands, but {checkpoint} takes {found.bands}"
            raise SwathError(data, cause, "Give a cube like those it was pre-trained on.")
        lines, samples = (
            window_starts(n, tile, stride or tile) for n in (cube.lines, cube.samples)
        )
        with progress_bar("embedding", len(lines), "row") as bar:
            for line in lines:
                row = read_scene(cube, slice(line, line + tile))
                wanted = [x for x in samples if row.valid[:, x : x + tile].any()]
                corners += [(line, x) for x in wanted]
                for at in range(0, len(wanted), batch):
                    crops = [row.crop(0, x, tile, normalisation) for x in wanted[at : at + batch]]
                    pixels = stretch(as_batch(crops).to(processor))
                    vectors.append(network.embed(pixels).cpu().numpy())
                bar.update()
    if not corners:
        raise SwathError(data, "has no pixel with data", "Give a cube from a real flight.")
    return Embeddings(np.concatenate(vectors), np.array(corners, np.int64), tile)


class Normalise(nn.Module):
    """`Normalisation.apply` for `[batch, bands, H, W]`, with a gradient."""

    gain: Tensor
    offset: Tensor

    def __init__(self, normalisation: Normalisation, bands: int) -> None:
        super().__init__()
        self._scale = normalisation.scale
        for name, values in zip(("gain", "offset"), normalisation.affine(bands), strict=True):
            self.register_buffer(name, torch.from_numpy(values)[:, None, None])

    def forward(self, x: Tensor) -> Tensor:
        return (x.clamp(0, float(self._scale)) if self._scale else x) * self.gain + self.offset


class _Embedder(nn.Module):
    def __init__(self, network: Contrastive, normalise: nn.Module) -> None:
        super().__init__()
        self.network, self.normalise = network, normalise

    def forward(self, x: Tensor) -> Tensor:
        return self.network.embed(self.normalise(x))


@torch.no_grad()
def export_embedding(
    checkpoint: PathLike,
    output: PathLike,
    *,
    tile: int | None = None,
    scale: float | None = None,
    mean_std: PathLike | None = None,
) -> float:
    """Write the HyperKon in `checkpoint` as ONNX, and return its error against PyTorch.

    It takes stored values `[batch, bands, H, W]` and gives a unit vector for each. `tile`, `scale`
    and `mean_std` are as for `embed`. A graph that stretches its patches, or pools them to a grid,
    takes only H = W = `tile`.

    Raises SwathError if `output` exists, or the checkpoint has no trained projection head.
    """
    import onnx  # Not at the top: training alone needs no ONNX.

    from ...export.graph.from_torch import IMAGE_AXES, from_torch
    from ...export.graph.probe import logits
    from ...export.segmentation.comparison import check_logits

    check_new(Path(output))
    found, network, normalisation, tile = _backbone(checkpoint, tile, scale, mean_std)
    normalise = Normalise(normalisation, found.bands) if normalisation else Stretch()
    any_size = normalisation is not None and network.grid == 1
    embedder = _Embedder(network, normalise)
    example = torch.zeros(2, found.bands, tile, tile)
    axes = IMAGE_AXES if any_size else {0: IMAGE_AXES[0]}
    graph = from_torch(embedder, {"patches": example}, ["embeddings"], axes)
    shape = (2, found.bands, tile, 2 * tile) if any_size else (1, found.bands, tile, tile)
    trial = torch.from_numpy(np.random.default_rng(0).random(shape, np.float32))
    if isinstance(normalise, Normalise):
        trial = (trial - normalise.offset) / normalise.gain
    actual = logits(graph, trial.numpy())
    expected = embedder(trial).numpy()
    error = check_logits(checkpoint, "the exported graph", actual, "PyTorch", expected)
    about = {"format_version": FORMAT_VERSION, "tile": tile, "wavelengths_nm": found.wavelengths_nm}
    graph.outputs[0] = replace(graph.outputs[0], shape=("batch", expected.shape[1]))
    model = graph.to_onnx()
    onnx.helper.set_model_props(model, {"swath": json.dumps(about)})
    with new_file(Path(output)) as file:
        file.write(model.SerializeToString())
    return error
