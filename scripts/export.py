"""Turn a PyTorch checkpoint or an ONNX file into a MODEL folder, and check it.

Example:
  swath export unetm.pt -o model --scale 16384 --calib flight.hdr
"""

import argparse
from collections.abc import Iterator

from ..formats.model import PRECISIONS, Model
from .options import add_json, add_normalisation, positive_int, show


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoint", metavar="CHECKPOINT", help=".pt, .pth, .safetensors or .onnx")
    add("-o", "--output", metavar="MODEL", required=True, help="the folder to make")
    add("--arch", metavar="NAME", help="the architecture (default: recognised from the keys)")
    add_normalisation(parser)
    add("--precision", choices=PRECISIONS, help="default: int8 with --calib, otherwise fp32")
    add("--calib", metavar="DATA", action="append", default=[], help="a real cube; may be repeated")
    add(
        "--tile", metavar="N", type=positive_int, help="the training size (default: its own, or 64)"
    )
    add("--class-names", metavar="A,B,...", help="one name for each output")
    add(
        "--min-agreement",
        metavar="SHARE",
        type=float,
        default=0.98,
        help="share of held-out pixels on which INT8 must match FP32 (default: 0.98)",
    )
    add_json(parser)


def main(args: argparse.Namespace) -> None:
    from ..export import export

    model = export(
        args.checkpoint,
        args.output,
        arch=args.arch,
        scale=args.scale,
        mean_std=args.mean_std,
        precision=args.precision,
        calib=args.calib,
        tile=args.tile,
        class_names=args.class_names and [name.strip() for name in args.class_names.split(",")],
        min_agreement=args.min_agreement,
    )
    show(args, model.to_json(), "\n".join(_summary(model)))


def _summary(model: Model) -> Iterator[str]:
    parity, held = model.parity, {graph.precision for graph in model.graphs}
    yield (
        f"{model.folder}: {model.architecture}, {model.bands} bands, {len(model.classes)} classes, "
        f"tile {model.tile}, {' + '.join(p for p in PRECISIONS if p in held)}"
    )
    if "pytorch_logit_error" in parity:
        yield f"FP32 matches PyTorch to {parity['pytorch_logit_error']:.1e} of the logits' range"
    if int8 := parity.get("int8"):
        yield f"INT8 agreement with FP32 on {int8['held_out_tiles']} held-out tile(s):"
        for mode, backends in int8["agreement"].items():
            yield f"  {mode}: " + ", ".join(
                f"{name} {share:.2%}" for name, share in backends.items()
            )
        if int8["float_layers"]:
            yield f"Kept in float to reach {int8['budget']:.1%}: {', '.join(int8['float_layers'])}"
    for precision, result in parity.get("tensorrt", {}).items():
        if shares := result.get("agreement"):
            measured = ", ".join(f"{mode} {share:.2%}" for mode, share in shares.items())
            data = " on noise" if result.get("data") == "noise" else ""
            yield f"TensorRT {precision.upper()} graphs, run on the CPU{data}, agree: {measured}"
    if "not_native" in parity:
        yield f"The native backend will not run this model: {parity['not_native']}"
    if continuous := parity.get("continuous"):
        yield f"Continuous mode looks {continuous['lookahead_lines']} lines ahead"
        if "agreement_with_tiles" in continuous:
            yield (
                f"  it agrees with tiles on {continuous['agreement_with_tiles']:.2%}; "
                f"tiles on a moved grid agree on {continuous['agreement_of_moved_tiles']:.2%}"
            )
        elif model.default_mode == "tiles":
            yield "  its gates were not measured against tiles; --calib does that"
    else:
        yield f"No continuous mode: {parity['not_streamable']}"
    yield f"Default mode: {model.default_mode}"
