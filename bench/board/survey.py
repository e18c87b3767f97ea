"""Finds what this computer reports."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...cpp_ext.gpu.device import Gpu, find_gpu
from . import jetson, linux, nvml
from .sensors import Sensors, one_line, read_text

ROOT = Path("/")


@dataclass(frozen=True)
class Board:
    facts: dict[str, Any]
    """Its names and settings, as plain data. None stands for not reported."""
    sensors: Sensors


@contextmanager
def open_board() -> Iterator[Board]:
    """Yield this computer's facts and its sensors, which can be read until the block ends."""
    sensors = Sensors()
    jetson.add_sensors(ROOT, sensors)
    linux.add_sensors(ROOT, sensors)
    with nvml.open_device(sensors.problems) as device:
        if device:
            device.add_sensors(sensors)
        yield Board(_facts(sensors, device), sensors)


def _facts(sensors: Sensors, device: nvml.Device | None) -> dict[str, Any]:
    gpu = find_gpu()
    nvml_name = device.name() if device else None
    return {
        "board": linux.board_name(ROOT),
        "gpu": one_line(str(gpu)) if isinstance(gpu, Gpu) else nvml_name,
        "power_mode": jetson.power_mode(ROOT) or linux.power_mode(ROOT),
        "cpu_governor": linux.cpu_governor(ROOT),
        "gpu_power_limit_watts": device.power_limit_watts() if device else None,
        "clock_limits_mhz": {
            clock.part: {"min": _whole(clock.min_mhz), "max": _whole(clock.max_mhz)}
            for clock in sensors.clocks
        },
        "power_meters": {
            meter.part: {"covers": meter.covers, "source": meter.source} for meter in sensors.meters
        },
        "throttle_sensors": list(dict.fromkeys(each.cause for each in sensors.throttles)),
        "sensor_problems": list(dict.fromkeys(sensors.problems)),
    }


def _whole(mhz: float | None) -> int | None:
    return round(mhz) if mhz else None


def file_system(folder: Path) -> str | None:
    """Return the type of the file system that holds a folder, such as ext4 or tmpfs."""
    place = folder.resolve()
    kinds = {}
    for line in read_text(ROOT / "proc/mounts").splitlines():
        if len(fields := line.split()) > 2:
            kinds[Path(fields[1].replace(r"\040", " "))] = one_line(fields[2])
    return next((kinds[each] for each in (place, *place.parents) if each in kinds), None)
