"""Build and check the TensorRT engines that a run needs, so that it builds nothing.

An engine has one shape, so give this command what you will give swath run: its arguments without
-o, or its --config. Those that have no bearing on an engine, such as --record, are accepted and
are not listed here. A camera is not opened: its width comes from --width, --profile or --frame.
The plans go into MODEL/engines, and those that are up to date are kept.

Examples:
  swath engine model --width 1024 --live --confidence
  swath engine --config flight.toml --width 1600
  swath engine model --target rtx-sm86     (ahead of time; needs no GPU)
"""

import argparse
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ...export.engine import THIS_GPU, Engine, build_engine
from ...formats.errors import SwathError
from ...formats.model.folder import Model
from ...formats.sensor.profile import open_profile
from ...runtime.detection.options import adjusted
from ...runtime.flight.run import camera_of, is_paced
from ...runtime.inference.confidence import least_confidence
from ...runtime.pipeline.ingest_setup import check_fit, profile_for
from ...runtime.sources.opening import declared_samples, kind_of, open_source
from ..options.arguments import positive_int, show
from ..options.source import source_keywords
from . import detector_images, run

_USUAL_WIDTH = 1600
_PASSED_ON = "target mode precision strip overlap latency backend plugins force workspace"
_LISTED = f"{_PASSED_ON} confidence min_confidence profile frame line_rate json"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL")
    add("source", nargs="?", metavar="SOURCE", help="the run's")
    add("-o", "--output", metavar="PLAN", help="write one precision's PLAN and PLAN.json instead")
    add("--target", default=THIS_GPU, help="native (this GPU; the default), or rtx-sm86 and so on")
    about = f"samples in a line (default: the SOURCE's, or without one {_USUAL_WIDTH})"
    add("--width", type=positive_int, help=about)
    add("--live", action="store_true", help="for a camera, where no SOURCE is given to say so")
    add(
        "--plugins",
        action=argparse.BooleanOptionalAction,
        help="use Swath's CUDA kernels, or do not (default: time both forms and keep the faster)",
    )
    add("--force", action="store_true", help="build even if the plan is up to date")
    add(
        "--workspace",
        type=positive_int,
        metavar="MIB",
        help="the most scratch memory for the engine (default on Jetson: a quarter, up to 4096)",
    )
    own = len(parser._actions)
    run.add_options(parser)
    for action in parser._actions[own:]:
        if action.dest not in _LISTED.split():
            action.help = argparse.SUPPRESS


def main(args: argparse.Namespace) -> None:
    if args.source and args.output:
        cause = "names a plan file here, and a run from SOURCE would not find it"
        raise SwathError("-o", cause, "Leave it out.")
    options = {name: getattr(args, name) for name in _PASSED_ON.split()}
    options["confidence"] = bool(args.confidence or least_confidence(args.min_confidence))
    model = adjusted(args.model, args.min_score, None)
    if args.source and detector_images.is_wanted(model, args):
        options["mode"] = args.mode or "tiles"  # as a GPU takes images of any size
    else:
        options["width"], options["live"] = _camera(model, args)
    engine = build_engine(args.model, args.output, **options)
    lines = [line for each in (engine, *engine.others) for line in _describe(each)]
    show(args, _result(engine) | {"others": [*map(_result, engine.others)]}, "\n".join(lines))


def _camera(model: Model, args: argparse.Namespace) -> tuple[int, bool]:
    """The run's width, and whether its lines come at a camera's pace."""
    live = args.live or args.line_rate is not None
    profile = open_profile(args.profile) if args.profile else None
    if args.source and kind_of(args.source) == "file" and not args.follow:
        with open_source(args.source, **source_keywords(args)) as source:
            width: int | None = source.samples
            camera = camera_of(source)
            check_fit(model, camera, profile_for(camera, profile))
            live = is_paced(source.path, args.line_rate)
        if args.live and not live:
            fix = "Leave out one of them, or add --line-rate."
            raise SwathError(args.source, "is a finished file, and --live is for a camera", fix)
    else:
        if args.follow:  # These are read as a file is, unless they are a flight's recording.
            live = live or is_paced(Path(args.source or "-"), None)
        else:
            live = live or bool(args.source)
        # Any other source's header is there for its wavelengths, and may be of another width.
        framed = args.follow or args.source == "-"
        width = declared_samples(args.frame, args.header if framed else None)
        width = width or (profile.samples if profile else None)
    if args.width and width not in (None, args.width):
        cause = f"is {args.width}, and the run's other options make a line {width} samples wide"
        raise SwathError("--width", cause, "Leave it out.")
    if args.source and not (args.width or width):
        raise SwathError(
            args.source, "is not opened here, so its width is unknown", "Give --width."
        )
    return args.width or width or _USUAL_WIDTH, live


def _describe(engine: Engine) -> Iterator[str]:
    if engine.replaced:
        yield f"the old plan was stale: {engine.replaced}"
    for each in engine, *engine.heads:
        yield f"{'wrote' if each.built else 'up to date:'} {each.plan}"
        if each.plugin_speed is not None:
            kept = "with" if each.recipe.plugins else "without"
            yield f"  {kept} the plugins, which run at {each.plugin_speed:.2f} times the speed"
    graph, recipe = engine.graph, engine.recipe
    facts = f"{graph.mode}, {graph.precision}, {recipe.library} {recipe.version}, {recipe.gpu}"
    yield f"{facts}; {'checked' if engine.checked else 'not checked'}"


def _result(engine: Engine) -> dict[str, Any]:
    result = {"plan": str(engine.plan), "built": engine.built, "replaced": engine.replaced}
    result |= {"mode": engine.graph.mode, "precision": engine.graph.precision}
    stages = (each for each in (engine, *engine.heads) if each.plugin_speed is not None)
    return (result | asdict(engine.recipe)) | {
        "head_plans": [str(head.plan) for head in engine.heads],
        "checked": engine.checked,
        "plugin_speeds": {str(each.plan): each.plugin_speed for each in stages},
    }
