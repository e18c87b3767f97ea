"""What Linux reports on any board: its name, the CPU's clock and energy, and thermal limits."""

import os
import re
from functools import partial
from pathlib import Path

from .sensors import Clock, Meter, Reader, Sensors, Throttle, read_name, read_number, total

_MHZ = 1e-3  # in a kilohertz
# The cooling devices that lower a clock. The others are fans and alerts.
_SLOWS_A_CLOCK = re.compile(r"(thermal-)?(cpufreq|devfreq)-.+|Processor")


def board_name(root: Path) -> str | None:
    """Return the device tree's model, as on Arm boards, or else the firmware's name for a PC."""
    dmi = (read_name(root / "sys/class/dmi/id" / name) for name in ("sys_vendor", "product_name"))
    return read_name(root / "sys/firmware/devicetree/base/model") or " ".join(dmi).strip() or None


def power_mode(root: Path) -> str | None:
    """Return the firmware's profile, which laptops and some small PCs have."""
    profile = read_name(root / "sys/firmware/acpi/platform_profile")
    return f"{profile} (ACPI profile)" if profile else None


def cpu_governor(root: Path) -> str | None:
    names = {read_name(policy / "scaling_governor") for policy in _policies(root)}
    return ", ".join(sorted(names - {""})) or None


def add_sensors(root: Path, sensors: Sensors) -> None:
    _add_rapl(root, sensors)
    policies = _policies(root)
    low, high = (_highest_mhz(policies, f"scaling_{end}_freq") for end in ("min", "max"))
    sensors.add_clock(Clock("CPU", partial(_highest_mhz, policies, "scaling_cur_freq"), low, high))
    _add_throttles(root, sensors)


def _policies(root: Path) -> list[Path]:
    return sorted(root.glob("sys/devices/system/cpu/cpufreq/policy*"))


def _highest_mhz(policies: list[Path], name: str) -> float | None:
    """Return the highest reading. A policy whose cores are off cannot be read, and is left out."""
    return max(filter(None, (read_number(each / name, _MHZ) for each in policies)), default=None)


def _add_rapl(root: Path, sensors: Sensors) -> None:
    # Sub-zones such as intel-rapl:0:0 lie within a package, psys holds the packages, and
    # intel-rapl-mmio repeats them. AMD's processors use the same names.
    zones = [
        zone
        for zone in sorted(root.glob("sys/class/powercap/intel-rapl:*"))
        if zone.name.count(":") == 1 and not read_name(zone / "name").startswith("psys")
    ]
    if not zones:
        return
    counters = [zone / "energy_uj" for zone in zones]
    if closed := [path for path in counters if path.exists() and not os.access(path, os.R_OK)]:
        fix = f"To allow it until the next boot, run: sudo chmod a+r {' '.join(map(str, closed))}"
        sensors.problems.append(f"CPU power: only root may read RAPL. {fix}")
        return
    names = [read_name(zone / "name") for zone in zones]
    if not all(name.startswith("package-") for name in names):
        sensors.problems.append("CPU power: a RAPL zone is not named as a package")
        return
    readers: list[Reader] = [_WrappingCounter(zone) for zone in zones]
    covers = "the CPU package alone, without memory modules, disks or a graphics card"
    source = f"RAPL {' + '.join(names)}"
    sensors.add_meter(Meter("CPU", covers, source, partial(total, readers), counter=True))


class _WrappingCounter:
    """A RAPL zone's joules. Its counter returns to 0 every few minutes or hours."""

    def __init__(self, zone: Path) -> None:
        self._path = zone / "energy_uj"
        self._range = read_number(zone / "max_energy_range_uj", 1e-6)
        self._last = 0.0
        self._wrapped = 0.0

    def __call__(self) -> float | None:
        joules = read_number(self._path, 1e-6)
        if joules is None or not self._range or joules > self._range:
            return None
        if joules < self._last:
            self._wrapped += self._range
        self._last = joules
        return self._wrapped + joules


def _add_throttles(root: Path, sensors: Sensors) -> None:
    for device in sorted(root.glob("sys/class/thermal/cooling_device*")):
        kind = read_name(device / "type")
        if _SLOWS_A_CLOCK.fullmatch(kind) and read_number(device / "max_state") != 0:
            read = partial(read_number, device / "cur_state")
            sensors.add_throttle(Throttle(f"heat ({kind})", read))
    # Every core of an Intel package shows the same count.
    packages = {
        read_name(folder.parent / "topology/physical_package_id"): folder
        for folder in sorted(root.glob("sys/devices/system/cpu/cpu[0-9]*/thermal_throttle"))
    }
    for folder in packages.values():
        read = partial(read_number, folder / "package_throttle_count")
        sensors.add_throttle(Throttle("heat (CPU package)", read, counter=True))
