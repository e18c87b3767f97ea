"""A Jetson's power rails, power mode, GPU and memory clocks, and over-current counters."""

import re
from collections import defaultdict
from functools import partial
from pathlib import Path

from .sensors import (
    Clock,
    Meter,
    Reader,
    Sensors,
    Throttle,
    read_name,
    read_number,
    read_text,
    total,
)

_ORIN_NX_AND_NANO = ("VDD_IN",)
_AGX_ORIN = ("VDD_GPU_SOC", "VDD_CPU_CV", "VIN_SYS_5V0")  # the last includes VDDQ_VDD2_1V8AO
_THOR = ("VDD_GPU", "VDD_CPU_SOC_MSS", "VIN_SYS_5V0")
_MODULE_RAILS = (_ORIN_NX_AND_NANO, _AGX_ORIN, _THOR)
"""The rails that add up to a module's power, with none counted twice."""

_GPU_DEVFREQ = re.compile(r"[0-9a-f]+\.(gpu|ga10b|gv11b)|gpu-gpc-0")
_MHZ = 1e-6  # in a hertz


def power_mode(root: Path) -> str | None:
    """Return what `nvpmodel -q` would print, from the files that it keeps."""
    status = re.search(r"\bpmode:([0-9]{1,9})(?!\S)", read_name(root / "var/lib/nvpmodel/status"))
    if not status:
        return None
    number = int(status[1])
    definition = rf"^\s*<\s*POWER_MODEL\s+ID={number}\s+NAME=([!-~]+?)\s*>"
    named = re.search(definition, read_text(root / "etc/nvpmodel.conf"), re.MULTILINE)
    return f"{named[1]} (nvpmodel {number})" if named else f"nvpmodel {number}"


def add_sensors(root: Path, sensors: Sensors) -> None:
    chips: dict[str, list[Path]] = defaultdict(list)
    for folder in sorted(root.glob("sys/class/hwmon/hwmon*")):
        chips[read_name(folder / "name")].append(folder)
    _add_meters(chips, sensors)
    _add_clocks(root, sensors)
    for folder in chips["soctherm_oc"]:
        for path in sorted(folder.glob("oc[0-9]_event_cnt")):
            cause = f"over-current {path.name[:3].upper()}"
            sensors.add_throttle(Throttle(cause, partial(read_number, path), counter=True))


def _add_meters(chips: dict[str, list[Path]], sensors: Sensors) -> None:
    rails: dict[str, list[Reader]] = defaultdict(list)
    for folder in chips["ina3221"]:
        for channel in 1, 2, 3:  # later channels are shunt voltages and their sum
            if label := read_name(folder / f"in{channel}_label"):
                rails[label].append(partial(_rail_watts, folder, channel))
    known = (names for names in _MODULE_RAILS if all(len(rails.get(n, ())) == 1 for n in names))
    names = next(known, None)
    if names:
        read = partial(total, [rails[name][0] for name in names])
        covers = "the Jetson module (CPU, GPU and memory) without its carrier board"
        sensors.add_meter(Meter("module", covers, f"INA3221 {' + '.join(names)}", read))
    elif chips["ina3221"]:
        found = ", ".join(rails) or "unnamed"
        sensors.problems.append(f"module power: the rails ({found}) make no known module's total")
    # A second INA238 would be a carrier board's own, and nothing says which is which.
    if names == _THOR and len(chips["ina238"]) == 1:
        read = partial(read_number, chips["ina238"][0] / "power1_input", 1e-6)
        covers = "the Jetson module and its carrier board"
        sensors.add_meter(Meter("board", covers, "INA238 VIN", read))


def _rail_watts(folder: Path, channel: int) -> float | None:
    volts = read_number(folder / f"in{channel}_input", 1e-3)
    amperes = read_number(folder / f"curr{channel}_input", 1e-3)
    # A running module has no rail at 0 V, though an idle rail may draw too little to measure.
    return volts * amperes if volts and amperes is not None else None


def _add_clocks(root: Path, sensors: Sensors) -> None:
    for folder in sorted(root.glob("sys/class/devfreq/*")):
        if _GPU_DEVFREQ.fullmatch(folder.name):
            sensors.add_clock(_devfreq("GPU", folder))
        elif folder.name == "bwmgr":
            sensors.add_clock(_devfreq("memory", folder))
    emc = root / "sys/kernel/debug/bpmp/debug/clk/emc/rate"  # on Orin, for root alone
    sensors.add_clock(Clock("memory", partial(read_number, emc, _MHZ), None, None))


def _devfreq(part: str, folder: Path) -> Clock:
    low, high = (read_number(folder / name, _MHZ) for name in ("min_freq", "max_freq"))
    return Clock(part, partial(read_number, folder / "cur_freq", _MHZ), low, high)
