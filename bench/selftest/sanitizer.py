"""Runs the CUDA kernels' small cases under NVIDIA's compute-sanitizer.

The sanitizer wraps a whole process, so this module is also the program that it runs.
"""

import re
import subprocess
import sys
from pathlib import Path

from ...runtime.processes import run_module
from .checks import Check
from .kernels import CudaTrials

GROUP = "compute-sanitizer"
# Not initcheck: every buffer is filled with NaN before a launch, so it could find nothing.
TOOLS = ("memcheck", "racecheck", "synccheck")
_TIMEOUT_SECONDS = 1800
_PREFIX = "========= "
_CLEAN = re.compile(rf"^{_PREFIX}\w+ SUMMARY: 0 (errors|hazards)\b.*", re.MULTILINE)
_JETSON_HINT = "On a Jetson, compute-sanitizer works only for a member of the group debug."


def sanitize(sanitizer: str, tool: str, library: Path) -> tuple[Check, str]:
    """Run one of `TOOLS` over the kernels. Return the verdict and all that was printed."""
    # The kernels' interface checks every CUDA call itself, so the driver's own notes are left out.
    options = ["--tool", tool, "--error-exitcode", "1", "--report-api-errors", "explicit"]
    try:
        result = run_module(
            __name__,
            library,
            wrapper=[sanitizer, *options],
            stderr=subprocess.STDOUT,
            timeout=_TIMEOUT_SECONDS,
        )
    except subprocess.TimeoutExpired as error:
        detail = f"it did not finish in {_TIMEOUT_SECONDS} s"
        return Check(GROUP, tool, "failed", detail), (error.output or b"").decode(errors="replace")
    except OSError as error:
        return Check(GROUP, tool, "failed", f"it did not start: {error}"), ""
    log = result.stdout
    # The exit status alone is no proof: a sanitizer that never attached may also give 0.
    if result.returncode == 0 and (summary := _CLEAN.search(log)):
        return Check(GROUP, tool, "passed", summary[0].removeprefix(_PREFIX)), log
    return Check(GROUP, tool, "failed", _first_complaint(log, result.returncode)), log


def _first_complaint(log: str, status: int) -> str:
    lines = (line.removeprefix(_PREFIX).strip() for line in log.splitlines())
    first = next((line for line in lines if line not in ("", "COMPUTE-SANITIZER")), "no output")
    detail = f"exit status {status}: {first}"
    return f"{detail}. {_JETSON_HINT}" if "debugging" in first.lower() else detail


def main(library: Path) -> int:
    """Run the small cases with no guard bytes, and print those that fail."""
    checks = [trial.check() for trial in CudaTrials(library, guarded=False).awkward()]
    failures = [check for check in checks if check.status != "passed"]
    for check in failures:
        print(f"{check.name} failed: {check.detail}")
    print(f"{len(checks) - len(failures)} of {len(checks)} cases matched NumPy")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
