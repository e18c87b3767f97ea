"""Build and check the TensorRT engines that a run needs, so that it builds nothing.

An engine is built for one input shape, so give this command the arguments that you will give
swath run (without -o), or the same --config. Options that do not affect an engine, such as
--record, are accepted but not listed here. A camera is not opened: its width comes from --width,
--profile or --frame. Engine files (plans) go into MODEL/engines. Up-to-date ones are kept.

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

from ...export.engine import THIS_GPU, BuildSettings, BuiltEngine, build_for_run
from ...formats.errors import SwathError
from ...formats.model.folder import Model
from ...formats.run.recording import was_live
from ...formats.text.arguments import positive_int
from ...runtime.detection.options import with_run_options
from ...runtime.flight.images import takes_as_images
from ...runtime.flight.options import RunOptions
from ...runtime.options import InputKind
from ...runtime.planning.camera import camera_of, check_fit, profile_for
from ...runtime.planning.options import InferenceGroup
from ...runtime.sources.opening import declared_samples, open_checked
from ..options.arguments import add_json, keywords, show
from ..options.groups import add_options, options_from

_DEFAULT_WIDTH = 1600


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a folder that swath export wrote")
    add("source", nargs="?", metavar="SOURCE", help="the source that you will give swath run")
    add(
        "-o",
        "--output",
        metavar="PLAN",
        help="write the engine for one precision to PLAN and PLAN.json, instead of into MODEL",
    )
    add(
        "--target",
        default=THIS_GPU,
        help="GPU to build for: native for this machine's, or a name such as rtx-sm86 "
        "(default: native)",
    )
    about = f"samples per line (default: the SOURCE's, or {_DEFAULT_WIDTH} without a SOURCE)"
    add("--width", metavar="N", type=positive_int, help=about)
    add(
        "--live",
        action="store_true",
        help="build for a live camera; needed only if no SOURCE is given",
    )
    add(
        "--plugins",
        action=argparse.BooleanOptionalAction,
        help="whether to use Swath's CUDA kernels (default: time both and keep the faster)",
    )
    add("--force", action="store_true", help="build even if the plan is up to date")
    add(
        "--workspace",
        type=positive_int,
        metavar="MIB",
        help="maximum scratch memory for the engine (default on Jetson: a quarter of the "
        "memory, up to 4096)",
    )
    add_json(parser)
    listed = [field.name for field, _ in InferenceGroup.declared()]
    add_options(parser, RunOptions, [*listed, "frame", "line_rate"])


def main(args: argparse.Namespace) -> None:
    if args.source and args.output:
        cause = "names a plan file here, and a run from SOURCE would not find it"
        raise SwathError("-o", cause, "Leave it out.")
    options = options_from(args, RunOptions)
    settings = BuildSettings(**keywords(args, "target", "output", "plugins", "force", "workspace"))
    model = with_run_options(args.model, options.min_score, None)
    if args.source and takes_as_images(model, args.source, options):
        options.check(args.source, InputKind.IMAGES)
        engine = build_for_run(model, options, settings, samples=model.tile, any_width=True)
    else:
        width, paced = _camera(model, options, args)
        engine = build_for_run(model, options, settings, samples=width, paced=paced)
    lines = [line for each in (engine, *engine.others) for line in _describe(each)]
    show(args, _result(engine) | {"others": [*map(_result, engine.others)]}, "\n".join(lines))


def _camera(model: Model, options: RunOptions, args: argparse.Namespace) -> tuple[int, bool]:
    """Find the run's width, and whether its lines come at a camera's pace."""
    live = args.live or args.line_rate is not None
    profile = options.sensor_profile
    kind = options.kind_of(args.source) if args.source else None
    if kind:
        options.check(args.source, kind)
    if kind is InputKind.FILE:
        with open_checked(args.source, options) as source:
            camera = camera_of(source, options.line_rate)
        check_fit(model, camera, profile_for(camera, profile))
        width: int | None = camera.samples
        live = camera.paced
        if args.live and not live:
            fix = "Leave out one of them, or add --line-rate."
            raise SwathError(args.source, "is a finished file, and --live is for a camera", fix)
    else:
        if args.follow:  # These are read as a file is, unless they are a flight's recording.
            live = live or was_live(Path(args.source or "-"))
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
    return args.width or width or _DEFAULT_WIDTH, live


def _describe(engine: BuiltEngine) -> Iterator[str]:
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


def _result(engine: BuiltEngine) -> dict[str, Any]:
    result = {"plan": str(engine.plan), "built": engine.built, "replaced": engine.replaced}
    result |= {"mode": engine.graph.mode, "precision": engine.graph.precision}
    stages = (each for each in (engine, *engine.heads) if each.plugin_speed is not None)
    return (result | asdict(engine.recipe)) | {
        "head_plans": [str(head.plan) for head in engine.heads],
        "checked": engine.checked,
        "plugin_speeds": {str(each.plan): each.plugin_speed for each in stages},
    }
