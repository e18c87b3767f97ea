"""Compile the CUDA kernels for this GPU, check and time them, and write one JSON report.

It goes on to the engines where TensorRT works. The exit status is 1 if a check failed, or if there
is no GPU or no nvcc. `make gpu-proof` runs this from a checkout, with nothing installed.
"""

import argparse
import importlib.util
import itertools
import json
import platform
import sys
import tempfile
from collections import Counter
from dataclasses import asdict, dataclass, field
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import numpy as np

from ...cpp_ext.gpu import cases, toolchain
from ...cpp_ext.gpu import device as gpu
from ...cpp_ext.gpu.plugins import HEADERS_FIX, NVCC_FIX
from ...formats.errors import SwathError
from ...formats.model.folder import open_model
from ...formats.new_file import check_new, new_file
from ...formats.progress import progress_bar
from ...runtime import backends
from ...runtime.isolation import Child, ChildError
from ...runtime.processes import COMMAND_LINE, run_module
from . import kernels, sanitizer
from .checks import Check


@dataclass
class _Findings:
    checks: list[Check] = field(default_factory=list)
    logs: dict[str, str] = field(default_factory=dict)
    """What each tool printed, by the name of its check."""
    usage: list[toolchain.KernelUsage] = field(default_factory=list)

    def add(self, check: Check, log: str = "") -> None:
        self.checks.append(check)
        if log:
            self.logs[f"{check.group}: {check.name}"] = log


def _compile(nvcc: str, device: gpu.Gpu, folder: Path, findings: _Findings) -> Path | None:
    """Compile the library. If the plugins fail, as with an old TensorRT, try the kernels alone."""
    attempts: dict[str, Path | None]
    if headers := toolchain.find_headers():
        attempts = {"kernels and plugins": headers, "kernels": None}
    else:
        attempts = {"kernels": None}
        findings.add(
            Check("build", "plugins", "skipped", f"NvInfer.h was not found. {HEADERS_FIX}")
        )
    for name, include in attempts.items():
        library = folder / toolchain.library_name(plugins=include is not None)
        try:
            findings.usage = toolchain.compile_library(nvcc, include, [device.capability], library)
        except toolchain.CompileError as error:
            findings.add(Check("build", name, "failed", error.reason), str(error))
        else:
            findings.add(Check("build", name, "passed", f"compiled for sm_{device.capability}"))
            return library
    return None


def _check_kernels(library: Path, findings: _Findings) -> None:
    """Check the kernels in a child, so that one that crashes or hangs still leaves a report."""
    names = [trial.name for trial in kernels.CudaTrials(library)]
    with Child() as child, progress_bar("checking kernels", len(names), "check") as bar:
        for name in names:
            try:
                findings.add(child.call(kernels.check_cuda_case, library, name))
            except ChildError as error:
                findings.add(Check(kernels.GROUP, name, "failed", f"it {error}"))
            bar.update()


def _sanitize(library: Path, findings: _Findings) -> None:
    program = toolchain.find_program("compute-sanitizer")
    if program is None:
        findings.add(Check(sanitizer.GROUP, "all", "skipped", "it is not installed"))
        return
    with progress_bar("compute-sanitizer", len(sanitizer.TOOLS), "tool") as bar:
        for tool in sanitizer.TOOLS:
            findings.add(*sanitizer.sanitize(program, tool, library))
            bar.update()


def _race_peers(library: Path, findings: _Findings) -> None:
    from . import kernel_peers  # it needs PyTorch

    races = list(itertools.product(cases.TYPICAL, kernel_peers.DTYPES))
    with Child() as child, progress_bar("timing PyTorch", len(races), "case") as bar:
        for name, dtype in races:
            try:
                findings.add(child.call(kernel_peers.check_against_peer, library, name, dtype))
            except ChildError as error:
                label = f"{name} ({dtype})"
                findings.add(Check(kernel_peers.GROUP, label, "failed", f"it {error}"))
            bar.update()


def _check_engines(model: Path | None, cache: Path, findings: _Findings) -> None:
    """Run `swath selftest` with the library in `cache`, if TensorRT works here."""
    try:
        with Child() as child:
            reason = child.call(backends.unusable, "tensorrt")
    except ChildError as error:
        findings.add(Check("engines", "all", "failed", f"TensorRT {error}"))
        return
    if reason:
        findings.add(Check("engines", "all", "skipped", reason))
        return
    words = ["selftest", "--json", *([model.absolute()] if model else [])]
    with progress_bar("checking engines", 1, "selftest"):
        result = run_module(COMMAND_LINE, *words, settings={"SWATH_CACHE": str(cache)})
    try:
        checks = [Check(**each) for each in json.loads(result.stdout)["checks"]]
    except ValueError:
        checks = []
    for check in checks:
        # It runs the kernels again, which is news only where one fails.
        if (check.group, check.status) != (kernels.GROUP, "passed"):
            findings.add(check)
    if not checks or (result.returncode and all(check.status != "failed" for check in checks)):
        last_words = "".join(result.stderr.strip().splitlines()[-1:])
        detail = f"swath selftest ended with exit status {result.returncode}: {last_words}"
        findings.add(Check("engines", "all", "failed", detail), result.stdout + result.stderr)


def prove_gpu(model: Path | None = None, peers: bool = False) -> dict[str, Any]:
    """Run every check that this machine allows, and return the report."""
    if isinstance(device := gpu.find_gpu(), str):
        raise SwathError("gpu-proof", device, "Run it on a machine with one; nothing was checked.")
    if (nvcc := toolchain.find_nvcc()) is None:
        raise SwathError("nvcc", "was not found", NVCC_FIX)
    if peers and not importlib.util.find_spec("torch"):
        raise SwathError("--peers", "PyTorch is not installed", "Install it, or leave this out.")
    if model:
        open_model(model)  # so that a wrong name is refused before the long work
    started = datetime.now(timezone.utc)
    findings = _Findings()
    # A cache of its own proves these very sources, and leaves the user's library and plans alone.
    with tempfile.TemporaryDirectory() as cache:
        with progress_bar("compiling", 1, "library"):
            library = _compile(nvcc, device, Path(cache), findings)
        if library:
            _check_kernels(library, findings)
            _sanitize(library, findings)
            if peers:
                _race_peers(library, findings)
        _check_engines(model, Path(cache), findings)
    tally = Counter(check.status for check in findings.checks)
    return {
        "started": started.isoformat(timespec="seconds"),
        "gpu": device._asdict(),
        "software": {
            "system": platform.platform(),
            "python": platform.python_version(),
            "numpy": np.__version__,
            "nvcc": toolchain.nvcc_version(nvcc),
            "library": library.name if library else None,
        },
        **{status: tally[status] for status in ("passed", "failed", "skipped")},
        "checks": [asdict(check) for check in findings.checks],
        "kernels": [each._asdict() for each in findings.usage],
        "logs": findings.logs,
    }


def _summary(report: dict[str, Any]) -> str:
    """List every check but the hundreds of kernel cases that passed and have no rate to show."""
    lines = [
        f"{check['status']:8}{check['group']}: {check['name']}: {check['detail']}"
        for check in report["checks"]
        if (check["group"], check["status"]) != (kernels.GROUP, "passed")
        or "gigabytes_per_second" in check["figures"]
    ]
    counts = "{passed} passed, {failed} failed, {skipped} skipped".format(**report)
    return "\n".join([*lines, f"{counts}, on {report['gpu']['name']}"])


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="gpu-proof", description=__doc__)
    parser.add_argument("--model", type=Path, help="a MODEL folder for the engines to run")
    parser.add_argument(
        "--report",
        type=Path,
        default=Path("build", f"gpu-proof-{datetime.now():%Y%m%d-%H%M%S}.json"),
        help="the JSON file to write (default: build/gpu-proof-DATE-TIME.json)",
    )
    parser.add_argument("--peers", action="store_true", help="also time PyTorch's operators")
    args = parser.parse_args(argv)
    try:
        check_new(args.report)
        report = prove_gpu(args.model, args.peers)
        print(_summary(report))
        with new_file(args.report) as file:
            file.write(json.dumps(report, indent=1).encode())
    except (SwathError, OSError) as error:
        print(f"swath: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("swath: interrupted", file=sys.stderr)
        return 130
    print(f"wrote {args.report}")
    return int(report["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
