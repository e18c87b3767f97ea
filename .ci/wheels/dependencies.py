"""Downloads the wheels that another machine needs to install Swath with no network.

`pip download` alone is not enough: it picks files for the other machine, but reads markers such as
`python_version < '3.11'` as this machine's.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from email import message_from_bytes
from email.message import Message
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

NEWEST_GLIBC = 35


def read_metadata(wheels: Iterable[Path]) -> dict[str, Message]:
    """Each wheel's metadata, by its package's name."""
    found: dict[str, Message] = {}
    for wheel in wheels:
        with zipfile.ZipFile(wheel) as archive:
            paths = (name for name in archive.namelist() if name.endswith(".dist-info/METADATA"))
            metadata = message_from_bytes(archive.read(min(paths, key=len)))
        found[canonicalize_name(metadata["Name"])] = metadata
    return found


def needs(
    asked: Requirement, known: dict[str, Message], machine: dict[str, str]
) -> Iterator[Requirement]:
    """What `asked` directly needs on that machine, if its wheel is known."""
    if (metadata := known.get(canonicalize_name(asked.name))) is None:
        return
    for need in map(Requirement, metadata.get_all("Requires-Dist", [])):
        settings = (machine | {"extra": extra} for extra in ("", *asked.extras))
        if need.marker is None or any(map(need.marker.evaluate, settings)):
            need.marker = None
            yield need


def closure(
    asked: Iterable[Requirement], known: dict[str, Message], machine: dict[str, str]
) -> set[Requirement]:
    """`asked`, and all that it leads to through the known wheels."""
    found, waiting = set(), list(asked)
    while waiting:
        if (requirement := waiting.pop()) not in found:
            found.add(requirement)
            waiting += needs(requirement, known, machine)
    return found


def describe(processor: str, python: str) -> dict[str, str]:
    """The markers in which that machine differs from this one."""
    return {
        "platform_machine": processor,
        "python_version": python,
        "python_full_version": f"{python}.0",
        "implementation_version": f"{python}.0",
    }


def download(requirements: Iterable[str], processor: str, python: str, folder: Path) -> None:
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, NEWEST_GLIBC + 1))]
    command = [sys.executable, "-m", "pip", "download", "--no-deps", "--only-binary=:all:"]
    command += [f"--platform={tag}_{processor}" for tag in tags]
    command += [f"--python-version={python}", f"--dest={folder}", *requirements]
    if subprocess.run(command).returncode:
        fix = "Check the network, or leave out the extra that needs the package named above."
        sys.exit(f"A wheel for Python {python} on {processor} could not be had. {fix}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="receives the downloaded wheels")
    parser.add_argument("processor")
    parser.add_argument("python", help="its version, such as 3.10")
    parser.add_argument("requirements", nargs="+", type=Requirement)
    parser.add_argument("--built", nargs="+", type=Path, required=True, help="wheels made here")
    args = parser.parse_args()

    built, machine = read_metadata(args.built), describe(args.processor, args.python)
    offered = built["swath"].get_all("Provides-Extra", [])
    asked = (each for each in args.requirements if each.name == "swath")
    if unknown := {extra for each in asked for extra in each.extras} - set(offered):
        sys.exit(f"Swath has no extra named {min(unknown)}. Choose from: {', '.join(offered)}.")
    known, wanted = built, set[Requirement]()
    with tempfile.TemporaryDirectory() as scratch:
        # Each round learns what the last round's wheels need, which may rule out one of them.
        while not (found := closure(args.requirements, known, machine)) <= wanted:
            wanted |= found
            folder = Path(tempfile.mkdtemp(dir=scratch))
            outside = (str(each) for each in wanted if canonicalize_name(each.name) not in built)
            download(sorted(outside), args.processor, args.python, folder)
            known = read_metadata(folder.iterdir()) | built
        shutil.copytree(folder, args.folder, copy_function=shutil.copyfile)
    args.folder.chmod(0o755)


if __name__ == "__main__":
    main()
