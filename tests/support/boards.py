"""File trees in the formats of Jetson Linux and of a PC's kernel, for the benchmark's sensors."""

HWMON = "sys/class/hwmon"
CPUFREQ = "sys/devices/system/cpu/cpufreq"
THERMAL = "sys/class/thermal"
RAPL = "sys/class/powercap"


def write(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{content}\n")


def folder(path, **files):
    return {f"{path}/{name}": content for name, content in files.items()}


def ina3221(number, **rails):
    """Each rail is (millivolts, milliamperes)."""
    files = {"name": "ina3221", "in7_label": "sum of shunt voltages", "in7_input": 9000}
    for channel, (label, (millivolts, milliamperes)) in enumerate(rails.items(), 1):
        files[f"in{channel}_label"] = label
        files[f"in{channel}_input"] = millivolts
        files[f"curr{channel}_input"] = milliamperes
    return folder(f"{HWMON}/hwmon{number}", **files)


def policy(number, now, highest):
    limits = {"scaling_min_freq": 729600, "scaling_max_freq": highest}
    place = f"{CPUFREQ}/policy{number}"
    return folder(place, scaling_cur_freq=now, scaling_governor="schedutil", **limits)


def cooling(number, kind, state=0, highest=7):
    return folder(
        f"{THERMAL}/cooling_device{number}", type=kind, cur_state=state, max_state=highest
    )


def devfreq(name, now, lowest, highest):
    return folder(f"sys/class/devfreq/{name}", cur_freq=now, min_freq=lowest, max_freq=highest)


def rapl(zone, name, microjoules=0):
    return folder(f"{RAPL}/{zone}", name=name, energy_uj=microjoules, max_energy_range_uj=100000000)


ORIN_NANO = {
    "sys/firmware/devicetree/base/model": "NVIDIA Jetson Orin Nano Developer Kit\0",
    "var/lib/nvpmodel/status": "pmode:0001 fmode:quiet",
    "etc/nvpmodel.conf": """# < POWER_MODEL ID=1 NAME=example >
< POWER_MODEL ID=10 NAME=7W >
< POWER_MODEL ID=1 NAME=25W >
< PM_CONFIG DEFAULT=1 >""",
    **ina3221(1, VDD_IN=(5000, 2500), VDD_CPU_GPU_CV=(5000, 1200), VDD_SOC=(5000, 500)),
    **folder(f"{HWMON}/hwmon2", name="soctherm_oc", oc1_event_cnt=0, oc3_event_cnt=41),
    **policy(0, 729600, 1344000),
    **policy(4, 1190400, 1344000),
    **devfreq("15340000.vic", 115200000, 115200000, 435200000),
    **devfreq("17000000.gpu", 612000000, 306000000, 918000000),
    **cooling(0, "cpufreq-cpu0"),
    **cooling(1, "devfreq-17000000.gpu"),
    **cooling(2, "pwm-fan", 2),
    **cooling(3, "hot-surface-alert", 1),
}
AGX_ORIN = {
    **ina3221(1, VDD_GPU_SOC=(20000, 1000), VDD_CPU_CV=(20000, 0), VIN_SYS_5V0=(5000, 1400)),
    **ina3221(2, NC=(0, 0), VDDQ_VDD2_1V8AO=(5000, 500)),
    "sys/kernel/debug/bpmp/debug/clk/emc/rate": 3199000000,
}
THOR = {
    **ina3221(4, VDD_GPU=(12000, 3000), VDD_CPU_SOC_MSS=(12000, 1000), VIN_SYS_5V0=(5000, 2000)),
    **folder(f"{HWMON}/hwmon5", name="ina238", power1_input=71500000),
    **devfreq("gpu-gpc-0", 1575000000, 315000000, 1575000000),
    **devfreq("gpu-nvd-0", 315000000, 315000000, 1692000000),
    **devfreq("bwmgr", 2750000000, 665600000, 4266000000),
}
PC = {
    **folder("sys/class/dmi/id", sys_vendor="Acme", product_name="Box 13"),
    "sys/firmware/acpi/platform_profile": "balanced",
    **rapl("intel-rapl:0", "package-0", 99000000),
    **rapl("intel-rapl:0:0", "core"),
    **rapl("intel-rapl:1", "package-1"),
    **rapl("intel-rapl:2", "psys"),
    **rapl("intel-rapl-mmio:0", "package-0"),
    **cooling(0, "Processor", highest=0),
    "sys/devices/system/cpu/cpu0/topology/physical_package_id": 0,
    "sys/devices/system/cpu/cpu0/thermal_throttle/package_throttle_count": 7,
    "sys/devices/system/cpu/cpu1/topology/physical_package_id": 1,
    "sys/devices/system/cpu/cpu1/thermal_throttle/package_throttle_count": 7,
}
