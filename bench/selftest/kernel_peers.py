"""Time the CUDA kernels in turns with the same operators in PyTorch, on the same GPU.

The peer is the fastest of PyTorch's forms that gives the right result: eager or compiled, NCHW or
channels last, each replayed as a CUDA graph so that it pays for no Python. RoIAlign is
torchvision's, and its boxes are sorted by level beforehand, at no cost to it.
"""

import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from ...cpp_ext.gpu import cases
from ...cpp_ext.gpu.kernels import Call, Kernels
from ...cpp_ext.gpu.reference import expected, relative_error
from ...runtime.timing import interleave
from ..ratios import median_ratio
from .checks import Check, Outcome, Trial

GROUP = "against PyTorch"
DTYPES = ("float32", "float16")
_ROUNDS = 7
_REPEATS = 50
# In FP16 PyTorch rounds after every step, and torchvision rounds the boxes too.
_MAX_PEER_ERROR = {"float32": 2e-3, "float16": 0.25}
Operator = Callable[[], Tensor]


def _channel_gate(x: Tensor, *weights: Tensor, pools: int = 1) -> Tensor:
    w1, b1, slope, w2, b2 = weights
    pooled = [x.mean((2, 3)), x.amax((2, 3))] if pools == 3 else [x.mean((2, 3))]
    hidden = functional.linear(torch.stack(pooled), w1, b1)
    total = functional.linear(torch.where(hidden < 0, hidden * slope, hidden), w2, b2).sum(0)
    return x * total.sigmoid()[..., None, None]


def _spatial_gate(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    maps = torch.stack([x.mean(1), x.amax(1)], 1)
    return x * functional.conv2d(maps, weight, bias, padding=weight.shape[-1] // 2).sigmoid()


def _cell_pool(x: Tensor, cell_height: int, cell_width: int, maximum: int) -> Tensor:
    pool = functional.max_pool2d if maximum else functional.avg_pool2d
    return pool(x, (cell_height, cell_width))


def _level_fusion(weight: Tensor, bias: Tensor, *levels: Tensor, target: int) -> Tensor:
    resize = partial(functional.interpolate, size=levels[target].shape[2:])
    scores = [
        resize((level * weight[k, :, None, None]).sum(1, keepdim=True) + bias[k])
        for k, level in enumerate(levels)
    ]
    shares = torch.cat(scores, 1).softmax(1)
    parts = [resize(level) * shares[:, k : k + 1] for k, level in enumerate(levels)]
    return sum(parts[1:], parts[0])


def _roi_align(call: Call, inputs: list[Tensor]) -> Operator:
    from torchvision.ops import roi_align

    boxes, images, chosen, _, *levels = inputs
    rois = torch.cat([images[:, None].to(boxes.dtype), boxes], 1)
    places = [torch.nonzero(chosen == k)[:, 0] for k in range(len(levels))]
    groups = list(zip(levels, places, [rois[each] for each in places], call.inputs[3], strict=True))
    ratio = int(call.settings["sampling_ratio"])
    result = boxes.new_zeros(len(boxes), levels[0].shape[1], 7, 7)

    def run() -> Tensor:
        for level, place, own, scale in groups:
            result.index_copy_(0, place, roi_align(level, own, 7, float(scale), ratio, True))
        return result

    return run


def peer_forms(call: Call, device: str) -> Iterator[tuple[str, Operator]]:
    """Yield each of PyTorch's ways to do a call from `cases.TYPICAL`, with its name."""
    operators: dict[str, Callable[..., Tensor]] = {
        "SwathChannelGate": _channel_gate,
        "SwathSpatialGate": _spatial_gate,
        "SwathCellPool": _cell_pool,
        "SwathLevelFusion": _level_fusion,
    }
    dtype = getattr(torch, call.dtype)
    inputs = [torch.from_numpy(each).to(device) for each in call.inputs]
    inputs = [each.to(dtype) if each.is_floating_point() else each for each in inputs]
    if call.operator == "SwathRoiAlign":
        yield "torchvision", _roi_align(call, inputs)
        return
    turned = [
        each.contiguous(memory_format=torch.channels_last) if each.ndim == 4 else each
        for each in inputs
    ]
    operator = operators[call.operator]
    for layout, tensors in {"NCHW": inputs, "channels last": turned}.items():
        yield f"eager, {layout}", partial(operator, *tensors, **call.settings)
        compiled = torch.compile(operator, dynamic=False, mode="max-autotune-no-cudagraphs")
        yield f"compiled, {layout}", partial(compiled, *tensors, **call.settings)


def _timer(operator: Operator) -> Callable[[], float]:
    """Capture an operator as a CUDA graph, and return what measures the mean time of a run."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        for _ in range(_REPEATS):
            operator()

    def seconds() -> float:
        torch.cuda.synchronize()
        start = time.perf_counter()
        graph.replay()
        torch.cuda.synchronize()
        return (time.perf_counter() - start) / _REPEATS

    return seconds


def _race(library: Path, name: str, dtype: str) -> Outcome:
    call = cases.TYPICAL[name](dtype)
    wanted = expected(call)
    torch.compiler.reset()
    # The operators are kept, since a graph does not own the tensors that it reads.
    right = {
        form: operator
        for form, operator in peer_forms(call, "cuda")
        if relative_error(operator().cpu().numpy(), wanted) <= _MAX_PEER_ERROR[dtype]
    }
    if not right:
        return None, "no form of PyTorch's gave the right result", {}
    timers = {form: _timer(operator) for form, operator in right.items()}
    timers["Swath"] = partial(Kernels(library).seconds, call, _REPEATS)
    detail, figures = summarise(interleave(timers, _ROUNDS))
    return True, detail, figures


def summarise(seconds: Mapping[str, Sequence[float]]) -> tuple[str, dict[str, float]]:
    """Compare Swath with the fastest peer, given each form's seconds in each round."""
    medians = {form: statistics.median(rounds) for form, rounds in seconds.items()}
    own = medians.pop("Swath")
    best = min(medians, key=medians.__getitem__)
    ratio = median_ratio(seconds[best], seconds["Swath"])
    figures = {"milliseconds": 1000 * own, "peer_milliseconds": 1000 * medians[best]}
    detail = f"{ratio:.2f}x the fastest form ({best}): "
    detail += f"{1000 * own:.3f} ms against {1000 * medians[best]:.3f} ms"
    return detail, figures | {"speed_ratio": ratio}


def check_against_peer(library: Path, name: str, dtype: str) -> Check:
    """Time one of `cases.TYPICAL`. A peer that cannot run is skipped, as no fault of Swath's."""
    label = f"{name} ({dtype})"
    try:
        return Trial(GROUP, label, partial(_race, library, name, dtype)).check()
    except (ImportError, RuntimeError, AssertionError) as error:  # the last is for no CUDA
        return Check(GROUP, label, "skipped", f"PyTorch could not run it: {error}")
