"""Compile the CUDA kernels and TensorRT plugins for this machine's GPU.

The kernels need nvcc. The plugins also need TensorRT's headers, which JetPack has, and are left out
without them. The library goes into ~/.cache/swath (or $SWATH_CACHE), where swath engine, run and
selftest find it.

Example:
  swath plugins --sm 87 110
"""

import argparse
import logging

from ...cpp_ext.gpu.plugins import HEADERS_FIX, build_plugins, holds_plugins
from ...formats.progress import progress_bar
from ...formats.text.arguments import positive_int
from ..options.arguments import add_json, show


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sm",
        nargs="+",
        type=positive_int,
        default=(),
        metavar="N",
        help="CUDA compute capabilities to compile for, such as 87 for Orin or 110 for Thor "
        "(default: this GPU's)",
    )
    add_json(parser)


def main(args: argparse.Namespace) -> None:
    with progress_bar("compiling", 1, "library"):
        library, usage = build_plugins(args.sm)
    lines = [f"wrote {library}"]
    for capability in sorted({each.capability for each in usage}):
        own = [each for each in usage if each.capability == capability]
        lines.append(
            f"sm_{capability}: {len(own)} kernels, at most {max(k.registers for k in own)} "
            f"registers, {sum(k.spill_bytes for k in own)} bytes spilled"
        )
    result = {
        "library": str(library),
        "plugins": holds_plugins(library),
        "kernels": [each._asdict() for each in usage],
    }
    if not holds_plugins(library):
        logging.getLogger(__name__).warning(
            "The TensorRT plugins were left out, because NvInfer.h was not found. %s "
            "Then run swath plugins again.",
            HEADERS_FIX,
        )
    show(args, result, "\n".join(lines))
