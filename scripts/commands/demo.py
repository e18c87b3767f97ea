"""Train on Indian Pines, export to INT8, replay the scene as scan lines, and draw the result.

The first call takes a minute or two. Later ones reuse the checkpoint and the MODEL folder.

Example:
  swath demo -o demo
"""

import argparse

from ...formats.text.arguments import positive_float
from ...train.data.indian_pines import CREDIT
from ...train.experiments.demo import LINE_RATE, NOTES, demo
from ...train.segmentation.baselines import gap_table
from ..options.arguments import add_json, show


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        default="demo",
        metavar="FOLDER",
        help="folder for the results (default: %(default)s)",
    )
    add(
        "--line-rate",
        type=positive_float,
        default=LINE_RATE,
        metavar="HZ",
        help="lines per second at which to replay the scene (default: %(default)g)",
    )
    add_json(parser)


def main(args: argparse.Namespace) -> None:
    report = demo(args.output, line_rate=args.line_rate)
    test, paced, latency = report.test, report.paced, report.paced.latency_ms
    text = f"""
Accuracy  {test.oa:.2%} on {test.pixels} test pixels (average {test.aa:.2%}, kappa {test.kappa:.3f})
Speed     {report.unpaced_lines_per_second:.0f} lines/s unpaced, at {paced.samples} samples \
({paced.backend}, {paced.precision}, {paced.mode})
Latency   p50 {latency.p50:.0f} ms, p99 {latency.p99:.0f} ms at {report.line_rate:g} lines/s; \
{paced.lines_out} of {paced.lines_in} lines written to {report.run}
Picture   {report.picture}

{gap_table(report.baselines)}

{NOTES[report.split]}
{CREDIT}"""
    show(args, report.to_json(), text)
