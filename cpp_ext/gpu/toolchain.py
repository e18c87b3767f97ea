"""Compiles cpp_ext/cuda with nvcc. Standard library only: setup.py runs this too."""

import hashlib
import os
import platform
import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

SOURCES = Path(__file__).parents[1] / "cuda"
_SUFFIXES = (".cu", ".cuh", ".cpp", ".h")
_JETSONS, _CARDS = (87, 110), (75, 86, 120)
_USAGE = re.compile(
    r"entry function '(\w+)' for 'sm_(\d+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores"
    r".*?Used (\d+) registers",
    re.DOTALL,
)


class CompileError(Exception):
    """Holds all that nvcc said."""

    @property
    def reason(self) -> str:
        """The first line that names a fault."""
        faults = (line for line in str(self).splitlines() if "error" in line or "fatal" in line)
        return next(faults, "it gave no reason").strip()


class KernelUsage(NamedTuple):
    """What one kernel takes on one architecture, by ptxas's account."""

    kernel: str
    capability: int
    stack_bytes: int
    spill_bytes: int
    registers: int


def library_name(plugins: bool = True) -> str:
    """Name the library with the plugins, or the one with the kernels alone.

    The name holds a digest of the sources, so a library left by another version is never loaded.
    """
    digest = hashlib.sha256()
    for path in sorted(path for path in SOURCES.iterdir() if path.suffix in _SUFFIXES):
        digest.update(path.read_bytes())
    return f"libswath_{'cuda' if plugins else 'kernels'}-{digest.hexdigest()[:12]}.so"


def find_program(name: str) -> str | None:
    """Find one of the CUDA toolkit's programs."""
    home = os.environ.get("CUDA_HOME")
    chosen = shutil.which(name, path=f"{home}/bin") if home else None
    # JetPack installs them without putting them on the path.
    return chosen or shutil.which(name) or shutil.which(name, path="/usr/local/cuda/bin")


def find_nvcc() -> str | None:
    return find_program("nvcc")


def nvcc_version(nvcc: str) -> str | None:
    """Return a version such as 12.6.85, or None if nvcc does not give one."""
    said = subprocess.run([nvcc, "--version"], capture_output=True, text=True).stdout
    found = re.search(r"release [\d.]+, V([\d.]+)", said)
    return found[1] if found else None


def find_headers() -> Path | None:
    """Find the folder that holds NvInfer.h."""
    chosen = os.environ.get("TENSORRT_INCLUDE")
    usual = [f"/usr/include/{platform.machine()}-linux-gnu", "/usr/include", "/usr/local/include"]
    folders = [chosen] if chosen else usual
    return next((Path(name) for name in folders if Path(name, "NvInfer.h").is_file()), None)


def usual_capabilities(nvcc: str) -> list[int]:
    """List the capabilities of the GPUs that this kind of CPU may have, for when none is found."""
    known = subprocess.run([nvcc, "--list-gpu-code"], capture_output=True, text=True).stdout.split()
    wanted = _JETSONS if platform.machine() == "aarch64" else _CARDS
    return [capability for capability in wanted if f"sm_{capability}" in known] or [wanted[0]]


def compile_library(
    nvcc: str, headers: Path | None, capabilities: Sequence[int], output: Path
) -> list[KernelUsage]:
    """Write the kernels as a library, with the plugins if TensorRT's `headers` are given.

    A failure leaves `output` as it was.
    """
    # PTX for the oldest lets the driver compile for a newer GPU than any named.
    targets = [f"-gencode=arch=compute_{n},code=sm_{n}" for n in capabilities]
    targets.append("-gencode=arch=compute_{0},code=compute_{0}".format(min(capabilities)))
    flags = ["-std=c++17", "-O3", "-shared", "-Xptxas=-v", "-Wno-deprecated-declarations"]
    # The CUDA runtime is linked in and hidden, so it cannot clash with TensorRT's own.
    flags += ["-Xcompiler=-fPIC,-fvisibility=hidden", "-Xlinker=--exclude-libs=ALL"]
    sources = [str(path) for path in sorted(SOURCES.iterdir()) if path.suffix in (".cu", ".cpp")]
    if headers is None:
        sources.remove(str(SOURCES / "plugins.cpp"))
    else:
        flags += ["-I", str(headers)]
    output.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=output.parent) as scratch:
        built = Path(scratch, output.name)
        command = [nvcc, *flags, *targets, *sources, "-o", str(built)]
        result = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        said = result.stdout.decode(errors="replace")
        if result.returncode:
            raise CompileError(said)
        built.replace(output)
    return [KernelUsage(name, *map(int, numbers)) for name, *numbers in _USAGE.findall(said)]
