"""Forests, boosted trees, an SVM and an MLP through `swath run`, against their own libraries.

    python -m swath.bench.classifiers scene.hdr labels.hdr
    python -m swath.bench.classifiers scene.hdr labels.hdr --kinds forest xgboost --tl2cgen

Each is trained with its library's defaults on up to 3,000 labelled pixels. Swath is timed from a
file of the scene's lines to a map on disk. The peers classify the same pixels from memory, each in
the faster of two ways to use the cores. LightGBM and XGBoost need onnxmltools too.
"""

import argparse
import sys
from pathlib import Path

from .. import standalone
from .comparison import describe, measure
from .libraries import KINDS


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cube", type=Path, help="a small scene, which is read whole")
    parser.add_argument("labels", type=Path, help="its label image")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--samples", type=int, default=1600)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1.0, help="length of each timing")
    parser.add_argument("--tl2cgen", action="store_true", help="also compile the trees to C")


if __name__ == "__main__":
    sys.exit(standalone.main(__doc__, configure, measure, describe))
