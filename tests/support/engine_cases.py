"""An oracle and random plans for the native engine. NumPy alone, so it runs under emulation."""

import math
from dataclasses import replace

import numpy as np
import pytest

from swath.cpp_ext.engine import instruction_sets
from swath.formats.model.native_plan import (
    CENTRED_3X3,
    OPERATIONS,
    Layer,
    NativePlan,
    Tensor,
    Window,
)

each_isa = pytest.mark.parametrize("isa", range(len(instruction_sets())), ids=instruction_sets())
GUARD = 64


_STEPS = {
    **{name: getattr(np, name) for name in ("add", "subtract", "multiply", "divide")},
    **{name: lambda a, _, name=name: getattr(np, name)(a) for name in ("exp", "sqrt", "log")},
    "max": np.maximum,
    "min": np.minimum,
    "sigmoid": lambda a, _: 1 / (1 + np.exp(-a)),
    "erf": lambda a, _: np.vectorize(math.erf, [np.float32])(a),
}


def _taps(x, window, size, outside):
    """[tap, H, W, C] under each of a result's pixels."""
    far = 64
    pads = [(far, far), (far, far), (0, 0)]
    if window.border in ("edge", "reflect"):
        wide = np.pad(x, pads, window.border)
    else:
        wide = np.pad(x, pads, constant_values=outside)
    rows, columns = (
        [far - before + tap * gap + window.stride * np.arange(n) for tap in range(taps)]
        for before, gap, taps, n in zip(
            window.before, window.dilation, window.size, size, strict=True
        )
    )
    return np.stack([wide[y][:, x] for y in rows for x in columns])


def _convolve(taps, weight):
    groups = taps.shape[-1] // weight.shape[1]
    filters = np.split(weight.reshape(*weight.shape[:2], -1).astype(np.float64), groups)
    pairs = zip(np.split(taps.astype(np.float64), groups, -1), filters, strict=True)
    return np.concatenate([np.tensordot(x, w, [(0, 3), (2, 1)]) for x, w in pairs], -1)


def _resize(x, size, grid):
    for axis, n in enumerate(size):
        at, old = np.arange(n), x.shape[axis]
        places = {"half_pixel": (at + 0.5) * old / n - 0.5, "asymmetric": at * old / n}[grid]
        shares = np.maximum(1 - np.abs(places.clip(0, old - 1)[:, None] - np.arange(old)), 0)
        x = np.moveaxis(np.tensordot(shares, x, (1, axis)), 0, axis)
    return x


def _in_steps(layer, stored, specs, size):
    """A layer's result before its shuffle, in steps of its output's scale."""
    arrays, window = layer.arrays, layer.window
    if layer.kind == "conv":
        x = np.concatenate([stored[i] - specs[i].zero_point for i in layer.inputs], -1)
        total = _convolve(_taps(x, window, size, 0), arrays["weight"]) + arrays["bias"]
        return total.astype(np.float32) * arrays["multiplier"]
    floats = [(stored[i] - specs[i].zero_point) * specs[i].scale for i in layer.inputs]
    x = np.concatenate(floats, -1)
    if layer.kind == "float_conv":
        y = _convolve(_taps(x, window, size, 0), arrays["float_weight"]) + arrays["float_bias"]
    elif layer.kind.endswith("pool"):
        taps = _taps(x, window, size, np.nan if window.border == "absent" else 0)
        y = (np.nanmax if layer.kind == "max_pool" else np.nanmean)(taps, 0)
    elif layer.kind == "resize":
        y = _resize(x, size, layer.grid)
    elif layer.kind == "copy":
        y = x[..., arrays["picks"].ravel()]
    elif layer.kind == "channel_max":
        y = x.max(-1, keepdims=True)
    else:
        steps = []
        for code, a, b in arrays["steps"]:
            given = {"input": floats, "constant": arrays.get("constants")}.get(OPERATIONS[code])
            steps.append(
                _STEPS[OPERATIONS[code]](steps[a], steps[b]) if given is None else given[a]
            )
        y = steps[-1]
    return y / layer.output.scale


def oracle(plan, image):
    """Plain arithmetic in 64 bits, for plans without gates. `image` is [H, W, C]."""
    specs, stored = plan.tensors, [image.astype(np.float64)]
    for layer in plan.layers:
        output, n = layer.output, layer.shuffle
        size = [
            (side // output.stride + extra) // n
            for side, extra in zip(image.shape, output.extra, strict=False)
        ]
        y = _in_steps(layer, stored, specs, size).astype(np.float64)
        if not output.is_float:
            y = np.clip(np.rint(y) + output.zero_point, *layer.limits)
        stored.append(
            y.reshape(*size, n, n, -1).swapaxes(1, 2).reshape(size[0] * n, size[1] * n, -1)
        )
    return np.moveaxis((stored[-1] - output.zero_point) * output.scale, -1, 0).astype(np.float32)


def run(engine, lines, valid, shape, dtype=np.float32):
    memory = np.full(int(np.prod(shape)) + 2 * GUARD, 77, dtype)
    engine.run(np.ascontiguousarray(lines), valid, memory[GUARD:-GUARD])
    assert (memory[:GUARD] == 77).all() and (memory[-GUARD:] == 77).all()
    return memory[GUARD:-GUARD].reshape(shape)


def run_strips(engine, image, strip, delay, classes):
    height, width = image.shape[:2]
    padded = np.pad(image, [(0, delay + 2 * strip), (0, 0), (0, 0)], constant_values=200)
    rows = [
        run(
            engine,
            padded[None, top : top + strip],
            np.clip(height - top, 0, strip),
            (classes, strip, width),
        )
        for top in range(0, height + delay, strip)
    ]
    return np.concatenate(rows, 1)[:, delay : delay + height]


def pixels(seed, *shape):
    return np.random.default_rng(seed).integers(0, 256, shape, np.uint8)


class Plans:
    """Makes a plan layer by layer, with random weights, and zero points that all differ."""

    def __init__(self, bands, seed, is_float=False):
        self.rng, self.layers = np.random.default_rng(seed), []
        self.tensors = [
            Tensor(bands, 1, 0 if is_float else int(self.rng.integers(256)), is_float=is_float)
        ]

    def add(self, kind, inputs, output, *rest, **fields):
        self.layers.append(Layer(kind, inputs, output, *rest, **fields))
        self.tensors.append(output)
        return len(self.layers)

    def conv(
        self, inputs, channels, window=None, shuffle=1, groups=1, is_float=False, extra=(0, 0)
    ):
        rng, window, outputs = self.rng, window or Window(), channels * shuffle**2
        shape = (outputs, sum(self.tensors[i].channels for i in inputs) // groups, *window.size)
        # Most outputs stay in range, and some saturate at each end.
        multiplier = rng.uniform(0.01, 0.04, outputs) / np.sqrt(np.prod(shape[1:]))
        arrays = {
            "weight": rng.integers(-64, 65, shape, np.int8),
            "bias": rng.integers(-999, 999, outputs, np.int32),
            "multiplier": multiplier.astype(np.float32),
        }
        stride = self.tensors[inputs[0]].stride * window.stride // shuffle
        output = Tensor(
            channels, stride, 0 if is_float else int(rng.integers(200)), 1.0, is_float, extra
        )
        limits = (0, 255) if is_float or rng.integers(2) else (output.zero_point, 255)
        return self.add("conv", inputs, output, window, shuffle, limits, arrays=arrays)

    def repeat(self, index, factor):
        source = self.tensors[index]
        picks = {"picks": np.tile(np.arange(source.channels), (factor**2, 1))}
        output = replace(source, stride=source.stride // factor)
        return self.add("copy", (index,), output, shuffle=factor, arrays=picks)

    def done(self):
        return NativePlan(self.tensors[0], tuple(self.layers))


def random_plan(widths, bands, classes, seed, gated=False):
    """A U-Net of one level, with every kind of layer that a plan of version 1 can hold."""
    p = Plans(bands, seed)
    skip = p.conv((0,), widths[0], CENTRED_3X3)
    if gated:
        n, hidden = widths[0], widths[1]
        shapes = {"squeeze": (hidden, n), "squeeze_bias": hidden, "slope": hidden}
        shapes |= {"excite": (n, hidden), "excite_bias": n}
        arrays = {k: p.rng.normal(0, 0.05, shape).astype(np.float32) for k, shape in shapes.items()}
        skip = p.add("gate", (skip,), replace(p.tensors[skip], scale=0.6), arrays=arrays)
    halve = Window((2, 2), 2, border="absent")
    low = p.add("max_pool", (skip,), replace(p.tensors[skip], stride=2), halve)
    up = p.conv((p.conv((low,), widths[1], CENTRED_3X3),), widths[2], shuffle=2)
    p.conv((p.conv((skip, up), widths[3], CENTRED_3X3), 0), classes, is_float=True)
    return p.done()
