"""Pre-train an encoder on cubes without labels, for use with swath train --init.

For the contrastive task, --batch and --tile both default to 32.

Examples:
  swath pretrain flight1.hdr flight2.hdr --arch unet-m-se-prelu --task inpainting -o encoder.pt
  swath pretrain flight1.hdr --arch hyperkon-small -o backbone.pt
"""

import argparse

from ...train.pretraining.pretrainer import TASKS, pretrain, usual_recipe, usual_task
from ..options.arguments import add_json, keywords, show
from ..options.recipe import add_recipe, recipe_from


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", metavar="DATA", nargs="+", help="cubes to train on, all with the same bands"
    )
    parser.add_argument(
        "--task",
        choices=TASKS,
        help="self-supervised task (default: contrastive for HyperKon, otherwise inpainting)",
    )
    add_recipe(parser, without=["spread", "method"])
    add_json(parser)


def main(args: argparse.Namespace) -> None:
    task = args.task or usual_task(args.arch or "")
    report = pretrain(
        args.data,
        args.output,
        arch=args.arch,
        task=task,
        recipe=recipe_from(args, usual_recipe(task, args.preset)),
        **keywords(args, "preset", "resume", "scale", "device"),
    )
    lines = [
        f"Wrote {report.checkpoint}: {report.arch}, pre-trained ({report.task}) for {report.steps} "
        f"steps in {report.seconds:.0f} s on {report.device}. The curve is in {report.curve}."
    ]
    if found := report.retrieval:
        lines.append(
            f"Among {found['patches']} patches of this data, a view finds its own first "
            f"{found['top_1']:.1%} of the time, and in the first five {found['top_5']:.1%}."
        )
    show(args, report.to_json(), "\n".join(lines))
