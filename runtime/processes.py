"""Starts Swath's own modules as child processes. It is the only place that does."""

import importlib.util
import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

COMMAND_LINE = "swath.scripts.main"
"""The module behind the `swath` command."""
# `python -m` would put the working folder first on the path, where a user's signal.py, say, would
# be imported in place of the standard library's.
_RUN_MODULE = (
    "import sys; sys.path[:] = filter(None, sys.path); import runpy; "
    "runpy.run_module(sys.argv.pop(1), run_name='__main__', alter_sys=True)"
)


def start_module(
    module: str,
    *words: object,
    wrapper: Sequence[str] = (),
    settings: Mapping[str, str] | None = None,
    **popen: Any,
) -> "subprocess.Popen[Any]":
    """Run `module` as a program, with the libraries that this process sees and none of the user's.

    `wrapper` is a command that runs the interpreter, such as a sanitizer. `settings` are further
    environment variables. Other keywords go to `subprocess.Popen`: with `start_new_session`, the
    terminal's Ctrl-C reaches only this process, which can then end the child in good order.
    """
    environment = {**os.environ, **(settings or {}), "PYTHONPATH": os.pathsep.join(_module_path())}
    command = [*wrapper, sys.executable, "-c", _RUN_MODULE, module, *map(str, words)]
    return subprocess.Popen(command, env=environment, **popen)


def run_module(
    module: str, *words: object, given: str = "", timeout: float | None = None, **options: Any
) -> "subprocess.CompletedProcess[str]":
    """Run `module` to its end with `given` on its standard input, and return what it printed.

    The keywords are those of `start_module`. Raises `subprocess.TimeoutExpired` after `timeout`
    seconds.
    """
    options = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | options
    with start_module(module, *words, **options, text=True, errors="replace") as process:
        try:
            output, errors = process.communicate(given, timeout)
        except BaseException:
            process.kill()
            raise
    return subprocess.CompletedProcess(process.args, process.returncode, output, errors)


def describe_exit(status: int) -> str:
    """Put a child's exit status, which is negative after a signal, into words."""
    return str(signal.strsignal(-status)) if status < 0 else f"exit status {status}"


def _module_path() -> list[str]:
    """Return this process's path, less the folder of the user's script and the working folder.

    Those stay if Swath itself is found there.
    """
    script = getattr(sys.modules.get("__main__"), "__file__", None) or "."
    users = {os.path.realpath(""), os.path.dirname(os.path.realpath(script))}
    spec = importlib.util.find_spec("swath")
    users -= {os.path.realpath(Path(spec.origin).parents[1])} if spec and spec.origin else set()
    places = [*os.environ.get("PYTHONPATH", "").split(os.pathsep), *sys.path]
    kept = (place for place in places if os.path.realpath(place) not in users and place)
    return list(dict.fromkeys(kept))
