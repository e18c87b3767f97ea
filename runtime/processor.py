"""What Linux says of the processor."""

import functools
from pathlib import Path


@functools.cache
def processor_facts() -> dict[str, str]:
    """Return the fields of /proc/cpuinfo, or nothing if it cannot be read.

    Where cores differ, their values are joined. Under emulation the fields describe the host.
    """
    try:
        lines = Path("/proc/cpuinfo").read_text(errors="replace").splitlines()
    except OSError:
        return {}
    values: dict[str, set[str]] = {}
    for key, _, value in (line.partition(":") for line in lines):
        values.setdefault(key.strip(), set()).add(value.strip())
    return {key: ", ".join(sorted(each)) for key, each in values.items()}
