"""The sensors, read from file trees and from a stand-in for NVML."""

import ctypes
import os
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
from boards import (
    AGX_ORIN,
    CPUFREQ,
    HWMON,
    ORIN_NANO,
    PC,
    RAPL,
    THERMAL,
    THOR,
    folder,
    ina3221,
    rapl,
    write,
)

from swath.bench.board.sampling import BoardUsage, SensorSample, take_sample, usage_between
from swath.bench.board.sensors import Meter, Sensors
from swath.bench.board.survey import file_system, open_board
from swath.cpp_ext.gpu.device import Gpu

CURRENT = f"{HWMON}/hwmon1/curr1_input"
PACKAGES = [f"{RAPL}/intel-rapl:{number}/energy_uj" for number in (0, 1)]


def survey(root, files, steps=({}, {}, {}), apply=write):
    """The facts, and the usage over samples a second apart, each taken after one step's changes."""
    write(root, files)
    with open_board() as board:
        samples = []
        for second, step in enumerate(steps):
            apply(root, step)
            samples.append(replace(take_sample(board.sensors), time=second))
    return board.facts, usage_between(board.sensors, samples, 0, len(steps))


def test_a_system_without_sensors_reports_nothing(root):
    facts, usage = survey(root, {})
    assert not any(facts.values()) and usage == BoardUsage({}, {}, None)


def test_an_orin_nano_is_named_and_measured(root, monkeypatch):
    monkeypatch.setattr("swath.bench.board.survey.find_gpu", lambda: Gpu("Orin", 87, 8))
    facts, usage = survey(root, ORIN_NANO, [{}, {CURRENT: 3100}, {}])
    assert facts["board"] == "NVIDIA Jetson Orin Nano Developer Kit"
    assert facts["gpu"] == "Orin (sm_87, 8 SMs)"
    assert (facts["power_mode"], facts["cpu_governor"]) == ("25W (nvpmodel 1)", "schedutil")
    limits = {"GPU": {"min": 306, "max": 918}, "CPU": {"min": 730, "max": 1344}}
    assert facts["clock_limits_mhz"] == limits and facts["sensor_problems"] == []
    assert usage.watts == pytest.approx({"module": 14.5})
    assert usage.clocks_mhz == pytest.approx({"GPU": 612, "CPU": 1190.4})
    assert usage.throttling == []  # neither the fan nor earlier over-current events count


@pytest.mark.parametrize(
    ("files", "watts", "clocks"),
    [
        (AGX_ORIN, {"module": 27}, {"memory": 3199}),
        (THOR, {"module": 58, "board": 71.5}, {"GPU": 1575, "memory": 2750}),
    ],
)
def test_no_rail_is_counted_twice(root, files, watts, clocks):
    _, usage = survey(root, files)
    assert usage.watts == pytest.approx(watts) and usage.clocks_mhz == pytest.approx(clocks)


@pytest.mark.parametrize("files", [THOR, ORIN_NANO])
def test_a_carrier_boards_own_monitor_is_not_taken_for_the_whole(root, files):
    extra = folder(f"{HWMON}/hwmon0", name="ina238", power1_input=1000000)
    assert list(survey(root, files | extra)[1].watts) == ["module"]


@pytest.mark.parametrize(
    "files",
    [
        ina3221(1, VDD_GPU_SOC=(20000, 1000), VDD_CPU_CV=(20000, 100)),
        ina3221(1, VDD_IN=(5000, 1000)) | ina3221(2, VDD_IN=(12000, 100)),
        ina3221(1, VDD_IN=(0, 0)),
        AGX_ORIN | {CURRENT: "error"},
    ],
)
def test_rails_that_make_no_total_give_a_reason_and_no_watts(root, files):
    facts, usage = survey(root, files)
    (problem,) = facts["sensor_problems"]
    assert usage.watts == {} and problem.startswith("module power: ")


@pytest.mark.parametrize("reading", ["", "-8", "2.5", "nan", "25 00", "0", "9" * 12])
def test_one_bad_reading_leaves_the_watts_unreported(root, reading):
    _, usage = survey(root, ORIN_NANO, [{}, {}, {CURRENT: reading}, {CURRENT: 2500}])
    assert usage.watts == {"module": None} and usage.clocks_mhz["GPU"] == pytest.approx(612)


def test_too_few_samples_give_no_figures(root):
    nothing = BoardUsage({"module": None}, {"GPU": None, "CPU": None}, None)
    assert survey(root, ORIN_NANO, [{}, {}])[1] == nothing


def test_only_the_samples_under_load_count():
    sensors = Sensors([Meter("module", "", "", float)])
    samples = [SensorSample(time, [watts], [], []) for time, watts in enumerate([4, 9, 10, 14, 4])]
    assert usage_between(sensors, samples, 1, 3).watts == {"module": 11}


@pytest.mark.parametrize(
    ("files", "name", "during", "after", "causes"),
    [
        (ORIN_NANO, f"{HWMON}/hwmon2/oc3_event_cnt", 42, 42, ["over-current OC3"]),
        (ORIN_NANO, f"{THERMAL}/cooling_device0/cur_state", 1, 0, ["heat (cpufreq-cpu0)"]),
        (ORIN_NANO, f"{THERMAL}/cooling_device1/cur_state", 3, "", ["heat (devfreq-17000000.gpu)"]),
        (ORIN_NANO, f"{THERMAL}/cooling_device1/cur_state", "", 0, None),
        (PC, list(PC)[-1], 7, 7, []),
        (PC, list(PC)[-1], 7, 8, ["heat (CPU package)"]),
        (PC, list(PC)[-3], 8, 8, ["heat (CPU package)"]),
    ],
)
def test_throttling_is_named_and_a_failed_sensor_does_not_say_none(
    root, files, name, during, after, causes
):
    assert survey(root, files, [{}, {name: during}, {name: after}])[1].throttling == causes


def test_a_throttling_sensor_that_never_answers_is_named(root):
    facts, _ = survey(root, ORIN_NANO | {f"{THERMAL}/cooling_device0/cur_state": ""})
    assert "heat (cpufreq-cpu0)" not in facts["throttle_sensors"]
    assert "heat (cpufreq-cpu0)" in facts["sensor_problems"][0]


def test_cores_that_are_switched_off_leave_the_others_clock(root):
    _, usage = survey(root, ORIN_NANO | {f"{CPUFREQ}/policy4/scaling_cur_freq": "<unknown>"})
    assert usage.clocks_mhz["CPU"] == pytest.approx(729.6)


@pytest.mark.parametrize(("status", "mode"), [("pmode:0003", "nvpmodel 3"), ("pmode:1x", None)])
def test_a_power_mode_is_never_given_anothers_name(root, status, mode):
    assert survey(root, ORIN_NANO | {"var/lib/nvpmodel/status": status})[0]["power_mode"] == mode


def test_a_name_holds_no_control_characters(root):
    facts, _ = survey(root, {"sys/firmware/devicetree/base/model": "A\x1b[2J\nB\0"})
    assert facts["board"] == "A [2J B"


def test_rapl_adds_up_the_packages_across_a_wrap(root):
    joules = [(99, 0), (19, 5), (39, 10)]
    steps = [{path: n * 10**6 for path, n in zip(PACKAGES, each, strict=True)} for each in joules]
    facts, usage = survey(root, PC, steps)
    assert (facts["board"], facts["power_mode"]) == ("Acme Box 13", "balanced (ACPI profile)")
    assert facts["power_meters"]["CPU"]["source"] == "RAPL package-0 + package-1"
    assert facts["throttle_sensors"] == ["heat (CPU package)"]
    assert usage.watts == pytest.approx({"CPU": 25})


@pytest.mark.parametrize("microjoules", [0, 10**9])
def test_a_rapl_counter_that_stands_still_or_leaves_its_range_gives_no_watts(root, microjoules):
    assert survey(root, PC, [{}, {}, {PACKAGES[1]: microjoules}])[1].watts == {"CPU": None}


def test_rapl_that_only_root_may_read_says_how_to_open_it(root, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)
    facts, usage = survey(root, PC)
    paths = " ".join(str(root / path) for path in PACKAGES)
    assert usage.watts == {} and facts["sensor_problems"][0].endswith(f"sudo chmod a+r {paths}")


def test_an_unknown_rapl_zone_is_not_taken_for_a_package(root):
    facts, usage = survey(root, rapl("intel-rapl:0", "dram"))
    assert usage.watts == {} and "not named as a package" in facts["sensor_problems"][0]


def test_the_nearest_and_latest_mount_holds_a_folder(root):
    mounts = ["/dev/a / ext4 rw", "/dev/b /my\\040disk xfs rw", "none /my\\040disk tmpfs rw"]
    assert file_system(Path("/my disk")) is None
    write(root, {"proc/mounts": "\n".join(mounts)})
    assert [file_system(Path(each)) for each in ("/my disk/a", "/my disks")] == ["tmpfs", "ext4"]


@pytest.fixture(scope="module")
def stand_in(tmp_path_factory):
    path = tmp_path_factory.mktemp("nvml") / "stand_in.so"
    source = Path(__file__).with_name("nvml_stand_in.c")
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", path, source], check=True)
    return str(path)


@pytest.fixture
def on_nvml(root, stand_in, monkeypatch):
    """Gives `survey` over the stand-in, whose variables are the settings and the steps' keys."""
    library = ctypes.CDLL(stand_in)
    for name in "NVML", "CUDA":
        monkeypatch.setattr(f"swath.bench.board.nvml.{name}", stand_in)

    def apply(_, values):
        for name, value in values.items():
            kind = ctypes.c_ulonglong if name in ("millijoules", "reasons") else ctypes.c_int
            kind.in_dll(library, name).value = value

    def run(steps=({}, {}, {}), files=None, **settings):
        present = ("has_driver", "has_energy", "has_sensors", "has_new_names", "gpus")
        apply(root, dict.fromkeys(present, 1) | {"millijoules": 2**40, "reasons": 0} | settings)
        return survey(root, files or {}, steps, apply)

    yield run
    assert ctypes.c_int.in_dll(library, "users").value == 0  # NVML was shut down


def test_nvml_gives_the_energy_clocks_and_limits(on_nvml):
    facts, usage = on_nvml([{"millijoules": 2**40 + n} for n in (0, 20000, 60000)])
    assert (facts["gpu"], facts["gpu_power_limit_watts"]) == ("NVIDIA T400", 70)
    limits = {"GPU": {"min": None, "max": 2100}, "GPU memory": {"min": None, "max": 2200}}
    assert facts["clock_limits_mhz"] == limits
    assert usage.watts == pytest.approx({"GPU": 30})
    assert usage.clocks_mhz == {"GPU": 1100, "GPU memory": 1200}


def test_a_gpu_without_an_energy_counter_gives_its_power_reading(on_nvml):
    assert on_nvml(has_energy=0)[1].watts == pytest.approx({"GPU": 41.5})


@pytest.mark.parametrize("last", [5, 2**40 + 6_000_000])
def test_an_energy_counter_that_jumps_gives_no_watts(on_nvml, last):
    assert on_nvml([{}, {}, {"millijoules": last}])[1].watts == {"GPU": None}


@pytest.mark.parametrize("has_new_names", [0, 1])
@pytest.mark.parametrize(
    ("bits", "causes"),
    [
        (0x001 | 0x002 | 0x010 | 0x100, []),  # idle, clocks as set, sync boost, display
        (0x004, ["GPU power limit"]),
        (0x020, ["heat (GPU)"]),
        (0x048, ["GPU hardware slowdown", "heat (GPU)"]),
        (0x088, ["GPU hardware slowdown", "GPU power brake"]),
    ],
)
def test_nvmls_reasons_are_named(on_nvml, bits, causes, has_new_names):
    _, usage = on_nvml([{}, {"reasons": bits}, {"reasons": 0}], has_new_names=has_new_names)
    assert usage.throttling == causes


def test_a_jetsons_own_sensors_come_before_nvml(on_nvml):
    facts, usage = on_nvml(files=ORIN_NANO, has_energy=0, has_sensors=0)
    assert facts["sensor_problems"] == [] and facts["gpu_power_limit_watts"] is None
    assert list(usage.watts) == ["module"] and usage.throttling == []
    assert on_nvml(files=ORIN_NANO)[1].clocks_mhz["GPU"] == pytest.approx(612)


def test_of_several_gpus_the_one_that_cuda_uses_is_measured(on_nvml, root, monkeypatch):
    assert on_nvml(gpus=2)[0]["gpu"] == "NVIDIA RTX A2000"
    monkeypatch.setattr("swath.bench.board.nvml.CUDA", str(root / "absent.so"))
    facts, usage = on_nvml(gpus=2)
    assert usage.watts == {} and "not found among NVML's 2" in facts["sensor_problems"][0]


def test_nvml_that_does_not_start_is_named(on_nvml):
    facts, usage = on_nvml(has_driver=0)
    assert usage.watts == {} and "NVML does not start" in facts["sensor_problems"][0]
