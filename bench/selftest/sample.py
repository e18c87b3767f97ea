"""A small untrained MODEL for a selftest that is given none. Needs onnx, not PyTorch."""

from pathlib import Path

import numpy as np

from ...export.exporter import export
from ...export.graph.network import Network, Port
from ...formats.cubes.envi import write_cube
from ...formats.model.folder import Model
from ...formats.normalisation import Floats

BANDS, SCALE, TILE = 8, 4096.0, 32
_WIDTH, _CLASSES = 16, 4


def sample_model(folder: Path, scene: Floats) -> Model:
    """Export the sample network, calibrated on `[lines, samples, BANDS]` from 0 to `SCALE`."""
    (folder / "sample.onnx").write_bytes(_gated_unet().to_bytes())
    cube = write_cube(folder / "scene.hdr", scene.swapaxes(1, 2))
    # With random weights, how near INT8 comes to FP32 means nothing.
    return export(
        folder / "sample.onnx",
        folder / "model",
        scale=SCALE,
        tile=TILE,
        calib=cube,
        min_agreement=0,
    )


def _gated_unet() -> Network:
    size = "lines", "samples"
    image = Port("x", "float32", ("batch", BANDS, *size))
    logits = Port("y", "float32", ("batch", _CLASSES, *size))
    net = Network([], {}, [image], [logits]).blank()
    random = np.random.default_rng(0)

    def conv(x: str, inputs: int, outputs: int, side: int, output: str | None = None) -> str:
        weight = random.normal(0, 2 / (side * inputs**0.5), (outputs, inputs, side, side))
        weight -= weight.mean(1, keepdims=True)  # so that the spectrum decides, not the brightness
        parameters = net.constant(weight, "f4"), net.constant(random.normal(0, 0.01, outputs), "f4")
        return net.add("Conv", x, *parameters, output=output, pads=[side // 2] * 4)

    full = net.add("Relu", conv("x", BANDS, _WIDTH, 3))
    hidden = net.add("Relu", conv(net.add("GlobalAveragePool", full), _WIDTH, _WIDTH // 2, 1))
    full = net.add("Mul", full, net.add("Sigmoid", conv(hidden, _WIDTH // 2, _WIDTH, 1)))
    half = net.add("MaxPool", full, kernel_shape=[2, 2], strides=[2, 2])
    half = net.add("Relu", conv(half, _WIDTH, _WIDTH, 3))
    up = net.add("DepthToSpace", conv(half, _WIDTH, 4 * _WIDTH, 1), blocksize=2)
    joined = net.add("Relu", conv(net.add("Concat", full, up, axis=1), 2 * _WIDTH, _WIDTH, 3))
    conv(joined, _WIDTH, _CLASSES, 1, "y")
    return net
