"""Checks that a wheel's libraries load on Ubuntu 22.04, which is what manylinux_2_35 promises."""

import argparse
import re
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

MACHINES = {"aarch64": "AArch64", "x86_64": "Advanced Micro Devices X86-64"}
# The newest symbol versions of glibc 2.35 and of GCC 12's libstdc++ and libgcc.
NEWEST = {"GLIBC": (2, 35), "GLIBCXX": (3, 4, 30), "CXXABI": (1, 3, 13), "GCC": (12, 0, 0)}
SYSTEM_LIBRARIES = {
    "ld-linux-aarch64.so.1",
    "ld-linux-x86-64.so.2",
    "libc.so.6",
    "libdl.so.2",
    "libgcc_s.so.1",
    "libm.so.6",
    "libpthread.so.0",
    "librt.so.1",
    "libstdc++.so.6",
}


def is_available(version: str) -> bool:
    """Whether Ubuntu 22.04 has this symbol version. One with no number, it is taken to lack."""
    parts = re.fullmatch(r"([A-Z]+)_([\d.]+)", version)
    return bool(parts and tuple(map(int, parts[2].split("."))) <= NEWEST.get(parts[1], ()))


def library_faults(library: Path, processor: str, allowed: Sequence[str]) -> Iterator[str]:
    """Say why the library would not load there. It may need the `allowed` libraries too."""
    command = ["readelf", "--wide", "--file-header", "--dynamic", "--version-info", str(library)]
    done = subprocess.run(["env", "LC_ALL=C", *command], capture_output=True, text=True)
    if not re.search(rf"Machine: +{MACHINES[processor]}$", done.stdout, re.MULTILINE):
        yield f"is not a library for {processor}"
        return
    for needed in re.findall(r"\(NEEDED\).*\[(.*)\]", done.stdout):
        if needed not in SYSTEM_LIBRARIES and needed not in allowed:
            yield f"needs {needed}, which a plain system lacks"
    for folder in re.findall(r"\(R(?:UN)?PATH\).*\[(.*)\]", done.stdout):
        yield f"looks for libraries in {folder}"
    needs = done.stdout.partition("Version needs section")[2]
    for version in re.findall(r"Name: (\S+)", needs):
        if not is_available(version):
            yield f"needs {version}, which Ubuntu 22.04 lacks"


def wheel_faults(
    wheel: Path, processor: str, wanted: Sequence[str], allowed: Sequence[str] = ()
) -> Iterator[str]:
    """Say what is wrong with each library, and which of the `wanted` ones are absent."""
    with zipfile.ZipFile(wheel) as archive, tempfile.TemporaryDirectory() as scratch:
        names = [name for name in archive.namelist() if re.search(r"\.so(\.\d+)*$", name)]
        present = {Path(name).name.partition(".")[0] for name in names}
        yield from (f"the library {name} is absent" for name in wanted if name not in present)
        for name in names:
            library = Path(archive.extract(name, scratch))
            yield from (f"{name} {fault}" for fault in library_faults(library, processor, allowed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wheel", type=Path)
    parser.add_argument("processor", choices=MACHINES)
    parser.add_argument("wanted", nargs="+", help="the libraries that it must hold")
    parser.add_argument("--allow", action="append", default=[], help="a library that it may need")
    args = parser.parse_args()
    if faults := list(wheel_faults(args.wheel, args.processor, args.wanted, args.allow)):
        fix = "Build on Debian 12 or Ubuntu 22.04."
        sys.exit(f"{args.wheel.name} would not work on JetPack 6: {'; '.join(faults)}. {fix}")


if __name__ == "__main__":
    main()
