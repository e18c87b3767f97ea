"""Train, export, score and time every architecture on Indian Pines, and print the tables.

The baselines are an SVM and copying the nearest training label. Each kind of pre-training is also
compared with random initial weights, over three seeds. Results already in the output folder are
reused, so an interrupted comparison continues where it stopped.

Example:
  swath compare -o comparison
"""

import argparse
from statistics import fmean
from typing import Any

from ...formats.text.arguments import positive_int
from ...runtime.options import flag
from ...train.data.splits import KINDS
from ...train.experiments.comparison import RECIPE, SAMPLES, compare
from ..options.arguments import add_json, show

_BASELINES = {"svm": "SVM on single spectra", "nearest_label": "Nearest training label"}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        required=True,
        metavar="FOLDER",
        help="new folder for the results, or the folder of an earlier comparison",
    )
    add(
        "--arch",
        action="append",
        metavar="NAME",
        help="compare only this architecture; may be repeated",
    )
    sizes = {"epochs": "training epochs", "base_width": "channels in the first layer"}
    for name, what in sizes.items():
        text = f"{what}, for every network (default: %(default)s)"
        add(flag(name), type=positive_int, default=getattr(RECIPE, name), metavar="N", help=text)
    add(
        "--no-speed",
        action="store_true",
        help="skip the timing; run again on an idle machine to add it",
    )
    add_json(parser)


def main(args: argparse.Namespace) -> None:
    settings = {"archs": args.arch, "epochs": args.epochs, "base_width": args.base_width}
    result = compare(args.output, speed=not args.no_speed, **settings)
    parts = [_model_table(result["models"], result["baselines"])]
    if result["pretraining"]:
        parts.append(_pretraining_table(result["pretraining"], result["baselines"]["disjoint"]))
    show(args, result, "\n\n".join(parts))


def _markdown(titles: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (titles, *rows)]
    return "\n".join([lines[0], "|---" * len(titles) + "|", *lines[1:]])


def _model_table(models: list[dict[str, Any]], baselines: dict[str, list[dict[str, float]]]) -> str:
    rows = []
    for key, name in _BASELINES.items():
        disjoint, random = (f"{100 * baselines[kind][0][key]:.1f}" for kind in KINDS)
        rows.append([name, "-", disjoint, "-", random, "-", "-", "-"])
    for model in models:
        row = [f"`{model['arch']}`", f"{model['macs_per_pixel'] / 1000:.0f} k"]
        row += [f"{100 * model[kind][p]:.1f}" for kind in KINDS for p in ("fp32", "int8")]
        rate = model["lines_per_second"]
        timed = rate and [f"{rate['fp32']:.0f}", f"{rate['int8']:.0f} ({rate['backend']})"]
        rows.append(row + (timed or ["-", "-"]))
    titles = [f"{what} {p}" for what in ("Disjoint", "Random", "Lines/s") for p in ("FP32", "INT8")]
    sizes = "; ".join(
        f"the {kind} split trains on {split['training_pixels']} and tests on {split['pixels']}"
        for kind, split in ((kind, models[0][kind]) for kind in KINDS)
    )
    note = f"Overall accuracy in %. In pixels, {sizes}. Lines are {SAMPLES} samples wide."
    return f"{_markdown(['Network', 'Multiply-adds a pixel', *titles], rows)}\n\n{note}"


def _pretraining_table(starts: list[dict[str, Any]], baselines: list[dict[str, float]]) -> str:
    baseline = {row["arch"]: fmean(row["oa"]) for row in starts if row["start"] == "random"}
    rows = []
    for key, name in _BASELINES.items():
        shares = [seed[key] for seed in baselines]
        rows.append([name, "-", *(f"{100 * oa:.1f}" for oa in (*shares, fmean(shares))), ""])
    for row in starts:
        mean = fmean(row["oa"])
        gain = "" if row["start"] == "random" else f"{100 * (mean - baseline[row['arch']]):+.1f}"
        scores = [f"{100 * oa:.1f}" for oa in (*row["oa"], mean)]
        rows.append([f"`{row['arch']}`", row["start"], *scores, gain])
    seeds = [f"Seed {seed}" for seed in range(len(starts[0]["oa"]))]
    return _markdown(["Network", "Start", *seeds, "Mean", "Against random"], rows)
