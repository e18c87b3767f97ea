"""Turn a PyTorch checkpoint or an ONNX file into a MODEL folder, and check it.

Examples:
  swath export unetm.pt -o model --scale 16384 --calib flight.hdr
  swath export svm.onnx -o model --no-normalisation
  swath export mask_rcnn.pth -o detector --calib images
"""

import argparse

from ...formats.model.folder import PRECISIONS, manifest_of
from ...formats.model.ports import ENLARGEMENTS, SCORES
from ...formats.text.arguments import positive_int
from ..options.arguments import add_fold_gates, add_json, add_normalisation, show
from .export_summary import summary


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoint", metavar="CHECKPOINT", help=".pt, .pth, .safetensors or .onnx")
    add("-o", "--output", metavar="MODEL", required=True, help="the folder to make")
    add("--arch", metavar="NAME", help="the architecture (default: recognised from the keys)")
    add_normalisation(parser, or_none=True)
    add("--precision", choices=PRECISIONS, help="default: int8 with --calib, otherwise fp32")
    add(
        "--calib",
        metavar="DATA",
        action="append",
        default=[],
        help="a real cube, or for a detector a folder; may be repeated",
    )
    add(
        "--tile", metavar="N", type=positive_int, help="the training size (default: its own, or 64)"
    )
    add("--class-names", metavar="A,B,...", help="one name for each output")
    add(
        "--min-agreement",
        metavar="SHARE",
        type=float,
        help="share of held-out pixels on which INT8 must match FP32 (default: 0.98), "
        "or of a detector's objects (0.95)",
    )
    add_json(parser)
    add = parser.add_argument_group(
        "ports of a graph (default: inferred, and reported)"
    ).add_argument
    add("--input-layout", metavar="AXES", help="like nchw, nhwc, nc, n1c or n1chw")
    add("--output-layout", metavar="AXES", help="like nchw or nhwc")
    add("--output-name", metavar="NAME", help="which of several outputs holds the classes")
    add("--patch", metavar="N", type=positive_int, help="a patch classifier's side")
    add("--scores", choices=SCORES, help="the largest wins, or each is judged by itself")
    add(
        "--threshold",
        metavar="P",
        type=float,
        help="minimum probability for a multi-label class (default: 0.5)",
    )
    add("--enlarge", choices=ENLARGEMENTS, help="for scores smaller than the input")
    add = parser.add_argument_group("detectors").add_argument
    add("--config", metavar="FILE", help="an MMDetection config, or torchvision's settings")
    add(
        "--coco", metavar="ANNOTATIONS", help="of a --calib folder, use only the images listed here"
    )
    add("--max-detections", metavar="N", type=positive_int, help="in one window or image")
    add_fold_gates(add)


def main(args: argparse.Namespace) -> None:
    from ...export import export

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
        config=args.config,
        coco=args.coco,
        max_detections=args.max_detections,
        no_normalisation=args.no_normalisation,
        input_layout=args.input_layout,
        output_layout=args.output_layout,
        output_name=args.output_name,
        patch=args.patch,
        scores=args.scores,
        threshold=args.threshold,
        enlarge=args.enlarge,
        fold_gates=args.fold_gates,
    )
    show(args, manifest_of(model), "\n".join(summary(model)))
