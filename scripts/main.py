"""Entry point. A subcommand's module is imported only when it is asked for.

Each module has a docstring (its help text, ending in an example), `configure(parser)` and
`main(args)`, which may return an exit status.
"""

import argparse
import contextlib
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence

COMMANDS = {
    "export": "turn a checkpoint or ONNX file into a MODEL folder",
    "run": "segment scan lines from a file or a camera",
    "receive": "build a RUN folder on the ground from a run's downlink",
    "view": "watch a run in a browser",
    "report": "summarise a run as one HTML file",
    "georef": "put results on the map, as GeoTIFF and GeoJSON",
    "mosaic": "join the maps of a campaign's flight lines, with each class's area",
    "sharpen": "raise a cube's resolution with a panchromatic image",
    "batch": "segment a whole campaign, locally or on a Dask cluster",
    "bench": "measure a model's throughput and latency",
    "eval": "score a class map or detected objects against labels",
    "info": "describe a cube, a MODEL folder or a RUN folder",
    "train": "train a segmentation network or a detector on labelled data",
    "pretrain": "pre-train an encoder on cubes without labels",
    "embed": "embed patches with a pre-trained HyperKon, and find similar ones",
    "models": "list the architectures, with their sizes and costs",
    "compare": "train, score and time every architecture on Indian Pines",
    "shrink": "prune and distil a checkpoint, to make it faster or cut its latency",
    "calibrate": "make a sensor profile, which converts raw lines to a model's input",
    "correct": "write a raw cube through a sensor profile",
    "replay": "play a cube over TCP as a camera would",
    "engine": "build a model's TensorRT engines ahead of a run",
    "plugins": "compile the CUDA kernels and TensorRT plugins",
    "doctor": "say what is installed, what is usable and how to fix the rest",
    "selftest": "check every kernel and engine against the CPU reference",
    "faults": "inject faults into simulated flights, and account for every line",
    "demo": "train, export and run a model on the Indian Pines scene",
}
_READ_CUBES = "export", "train", "pretrain", "embed", "shrink", "sharpen", "georef"
_IN_FLIGHT = "run", "receive"  # which must go on when nobody reads their output
_EXTRAS = dict.fromkeys(("torch", "onnx", "safetensors", "scipy"), "export")
_EXTRAS["onnxruntime"] = "onnxruntime"


def _version(words: Sequence[str]) -> str:
    if not any(word.startswith("--v") for word in words[:1]):
        return ""  # reading the metadata would slow every command's start
    return f"swath {importlib.import_module('importlib.metadata').version('swath')}"


def _parser(words: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="swath",
        description="Export a hyperspectral model, and run it on a push-broom camera's lines.",
        epilog="Example: swath export unet.pt -o model --scale 16384 --calib flight.hdr",
    )
    parser.add_argument("--version", action="version", version=_version(words))
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        if name in words[:1]:
            from .options import config

            module = importlib.import_module(f".commands.{name}", __package__)
            command.description = module.__doc__
            module.configure(command)
            if name in _READ_CUBES:
                about = "read the cubes as raw lines, through this sensor profile"
                command.add_argument("--profile", metavar="FILE", help=about)
            if name in config.TABLES:
                config.add_config(command, name, words[1:])
            command.set_defaults(handler=module.main)
    return parser


def _log_to_stderr() -> None:
    log = logging.getLogger("swath")
    log.handlers = [logging.StreamHandler()]
    log.setLevel(logging.INFO)


def _fail(message: object) -> int:
    print(f"swath: error: {message}", file=sys.stderr)
    return 1


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if not words or words[0] not in COMMANDS:
        _parser(words).parse_args(words)  # exits with the help or an error, before NumPy loads
    if isinstance(sys.stdout, io.TextIOWrapper):  # a class name that the locale cannot spell
        sys.stdout.reconfigure(errors="backslashreplace")
    if words[0] not in _IN_FLIGHT:
        return _run_command(words)
    from ..runtime.output import spooled_streams

    with spooled_streams():
        return _run_command(words)


def _profile_of(args: argparse.Namespace) -> contextlib.AbstractContextManager[None]:
    if args.command not in _READ_CUBES or args.profile is None:
        return contextlib.nullcontext()
    from ..calib import through_profile

    return through_profile(args.profile)


def _run_command(words: Sequence[str]) -> int:
    from ..formats.errors import SwathError

    _log_to_stderr()
    try:
        args = _parser(words).parse_args(words)
        with _profile_of(args):
            return int(args.handler(args) or 0)
    except SwathError as error:
        return _fail(error)
    except BrokenPipeError:
        # The reader has gone; keep the interpreter's last flush from complaining too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        subject = error.filename or words[0]
        cause = error.strerror or str(error)
        return _fail(SwathError(subject, cause, "Check the path, its permissions and free space."))
    except ModuleNotFoundError as error:
        if error.name not in _EXTRAS:
            raise
        fix = f"In the Swath checkout, run: pip install '.[{_EXTRAS[error.name]}]'"
        return _fail(SwathError(words[0], f"this needs the package {error.name}", fix))
    except KeyboardInterrupt:
        print("swath: interrupted", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
