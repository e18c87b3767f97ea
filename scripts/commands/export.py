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
from ..options.arguments import (
    add_fold_gates,
    add_json,
    add_normalisation,
    add_trained_tile,
    comma_list,
    keywords,
    show,
)
from .export_summary import summary

_KEYWORDS = (
    *("arch", "scale", "mean_std", "no_normalisation", "precision", "calib", "tile"),
    *("class_names", "min_agreement", "config", "coco", "max_detections", "fold_gates"),
    *("input_layout", "output_layout", "output_name", "patch", "scores", "threshold", "enlarge"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoint", metavar="CHECKPOINT", help=".pt, .pth, .safetensors or .onnx file to export")
    add("-o", "--output", metavar="MODEL", required=True, help="new MODEL folder to write")
    add(
        "--arch",
        metavar="NAME",
        help="network architecture (default: recognised from the names of the weights)",
    )
    add_normalisation(parser, or_none=True)
    add(
        "--precision",
        choices=PRECISIONS,
        help="precision to export (default: int8 with --calib, otherwise fp32)",
    )
    add(
        "--calib",
        metavar="DATA",
        action="append",
        default=[],
        help="real data for INT8 calibration: a cube, or for a detector a folder of images; "
        "may be repeated",
    )
    add_trained_tile(parser)
    add(
        "--class-names", metavar="A,B,...", type=comma_list, help="class names, one for each output"
    )
    add(
        "--min-agreement",
        metavar="SHARE",
        type=float,
        help="minimum share of pixels or objects on which INT8 must agree with FP32 "
        "(default: 0.98, or 0.95 for a detector)",
    )
    add_json(parser)
    title = "inputs and outputs of the network (default: inferred, and printed)"
    add = parser.add_argument_group(title).add_argument
    add(
        "--input-layout",
        metavar="AXES",
        help="order of the input's axes, such as nchw, nhwc, nc, n1chw, or chw with no batch",
    )
    add(
        "--output-layout",
        metavar="AXES",
        help="order of the output's axes, such as nchw, nhwc or hw",
    )
    add(
        "--output-name", metavar="NAME", help="which output holds the classes, if there are several"
    )
    add(
        "--patch",
        metavar="N",
        type=positive_int,
        help="patch size in pixels, for a network that gives one class per patch",
    )
    add(
        "--scores",
        choices=SCORES,
        help="how to read the scores: exclusive takes the largest and distances the smallest; "
        "logits and probabilities are multi-label, and are compared with --threshold",
    )
    add(
        "--threshold",
        metavar="P",
        type=float,
        help="minimum probability for a multi-label class (default: 0.5)",
    )
    add(
        "--enlarge",
        choices=ENLARGEMENTS,
        help="how to upsample scores that are smaller than the input",
    )
    add = parser.add_argument_group("detectors").add_argument
    add("--config", metavar="FILE", help="MMDetection config, or a file of torchvision settings")
    add(
        "--coco",
        metavar="ANNOTATIONS",
        help="use only the images of the --calib folder that this COCO file lists",
    )
    add(
        "--max-detections",
        metavar="N",
        type=positive_int,
        help="maximum detections per window or image",
    )
    add_fold_gates(add)


def main(args: argparse.Namespace) -> None:
    from ...export import export

    model = export(args.checkpoint, args.output, **keywords(args, *_KEYWORDS))
    show(args, manifest_of(model), "\n".join(summary(model)))
