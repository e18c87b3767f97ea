"""The example unit, its udev rule and the steps in docs/unattended.md must agree."""

import re
import shlex
from pathlib import Path

from swath.cpp_ext.gpu.plugins import cache_folder

ROOT = Path(__file__).resolve().parents[1]
STEPS = (ROOT / "docs/unattended.md").read_text()
UNIT = dict(re.findall(r"^(\w+)=(.*)$", (ROOT / "examples/swath.service").read_text(), re.M))


def step(start):
    (line,) = re.findall(rf"^    ({re.escape(start)}.*)$", STEPS, re.M)
    return shlex.split(line)


def test_the_service_and_its_user_may_open_the_gpu_a_serial_port_and_a_usb_camera():
    (camera_group,) = re.findall(
        r'GROUP="(\w+)"', (ROOT / "examples/70-swath-camera.rules").read_text()
    )
    groups = set(UNIT["SupplementaryGroups"].split())
    assert groups == {"video", "render", "dialout", camera_group}
    *_, listed, user = step("sudo useradd")
    assert (set(listed.split(",")), user) == (groups, UNIT["User"])
    assert not {"PrivateDevices", "DevicePolicy", "DeviceAllow"} & UNIT.keys()


def test_engines_built_ahead_are_where_the_service_looks(monkeypatch):
    program, _, *configuration = shlex.split(UNIT["ExecStart"])
    assert Path(step("sudo jetpack6/install")[-1], "bin/swath") == Path(program)
    by_hand = step("as_service()")
    assert by_hand[by_hand.index("-u") + 1] == UNIT["User"]
    assert {UNIT["WorkingDirectory"], UNIT["Environment"], program} <= set(by_hand)
    assert step("as_service engine")[2:4] == configuration
    monkeypatch.delenv("SWATH_CACHE", raising=False)
    monkeypatch.setenv(*UNIT["Environment"].split("="))
    assert cache_folder() == Path("/var/cache", UNIT["CacheDirectory"])
    assert step("sudo install -d")[-1] == str(cache_folder())


def test_the_steps_copy_files_that_exist():
    named = set(re.findall(r"examples/[\w.-]+\w", STEPS))
    assert named == {f"examples/{path.name}" for path in (ROOT / "examples").iterdir()}
