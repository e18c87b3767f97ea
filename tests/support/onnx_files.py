"""ONNX files as users' tools write them, and what those tools would answer."""

import warnings

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import nn

from swath.export.graph.foreign.conventions import Conventions
from swath.export.graph.probe import logits
from swath.export.segmentation.importing import import_network

BANDS = 6
IMAGE = np.random.default_rng(1).normal(size=(1, BANDS, 20, 24)).astype(np.float32)


class Net(nn.Module):
    """`function(x, *layers)`."""

    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers)


def lively(network):
    """With seeded weights large enough that several classes occur."""
    generator = torch.Generator().manual_seed(0)
    for name, value in network.state_dict().items():
        if value.is_floating_point():
            noise = torch.randn(value.shape, generator=generator)
            spread = (2 / value[0].numel()) ** 0.5 if value.dim() > 1 else 0.2
            value.copy_(noise * spread + (name.endswith(("var", "weight")) and value.dim() == 1))
    return network.eval()


def save(network, shape, path, free=(0,), dtype=torch.float32, **options):
    axes = {"x": {axis: f"size{axis}" for axis in free}}
    options = {"input_names": ["x"], "opset_version": 17, "dynamic_axes": axes} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(
            network, (torch.zeros(shape, dtype=dtype),), path, dynamo=False, **options
        )
    return path


def imported(path, tile=16, **told):
    return import_network(path, None, tile, Conventions(**told))


def scores_of(network, image=IMAGE):
    return logits(network, image)[0]


def by_patches(network, side, arrange=lambda patches: patches, image=IMAGE):
    """`[classes, lines, samples]` for each whole patch, and where in the image those lie."""
    windows = sliding_window_view(image[0], (BANDS, side, side))[0]
    with torch.no_grad():
        scores = network(arrange(torch.tensor(windows.reshape(-1, BANDS, side, side)))).numpy()
    inside = (..., *(slice(side // 2, side // 2 + count) for count in windows.shape[:2]))
    return scores.T.reshape(-1, *windows.shape[:2]), inside


def users_models():
    """One of each kind that the manual takes its reader to have."""
    unet = nn.Sequential(nn.Conv2d(BANDS, 4, 3, 2, 1), nn.ReLU(), nn.ConvTranspose2d(4, 3, 2, 2))
    mlp = nn.Sequential(nn.Linear(BANDS, 8), nn.ReLU(), nn.Linear(8, 3))
    cubes = nn.Conv3d(1, 2, 3), nn.ReLU(), nn.Flatten(1, 2), nn.Conv2d(8, 4, 3), nn.ReLU()
    hybridsn = nn.Sequential(*cubes, nn.Flatten(), nn.Linear(36, 3))
    spectra = np.random.default_rng(0).integers(300, 3500, (60, BANDS))
    networks = {"unet": lively(unet), "mlp": lively(mlp), "hybridsn": lively(hybridsn)}
    return networks | {"spectra": spectra, "labels": spectra[:, :3].argmax(1)}


def save_yolo(path):
    """Two classes, in the layout `[1, 4 + classes, candidates]`."""
    reach = torch.tensor([64, 64, 20, 20, 1, 1.0])[:, None]
    network = Net(lambda x, m: m(x).flatten(2).sigmoid() * reach, nn.Conv2d(3, 6, 8, 8))
    return save(lively(network), (1, 3, 64, 64), path, free=())
