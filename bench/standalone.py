"""The command line of a benchmark that runs as `python -m swath.bench.NAME`."""

import argparse
import json
import sys
from collections.abc import Callable
from typing import Any

from ..formats.errors import SwathError


def main(
    help_text: str | None,
    configure: Callable[[argparse.ArgumentParser], None],
    measure: Callable[..., dict[str, Any]],
    describe: Callable[[dict[str, Any]], str],
) -> int:
    """Call `measure` with the arguments by name, and print its result. Numbers must be above 0."""
    parser = argparse.ArgumentParser(
        description=help_text, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    configure(parser)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    options = vars(parser.parse_args())
    as_json = options.pop("json")
    for name, value in options.items():
        if type(value) in (int, float) and not value > 0:
            parser.error(f"--{name.replace('_', '-')} must be above 0")
    try:
        result = measure(**options)
    except SwathError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    print(json.dumps(result, indent=2) if as_json else describe(result))
    return 0
