"""Raw cubes through a sensor profile, in every command that reads one."""

import numpy as np
import pytest
import tiny

from swath.calib import correct_cube, through_profile
from swath.formats.cubes.envi import write_cube
from swath.formats.cubes.opening import open_cube, open_input
from swath.formats.errors import SwathError
from swath.formats.model.folder import open_model
from swath.formats.sensor.profile import SensorProfile, save_profile
from swath.models import load_checkpoint

PLACE = "map info = {UTM, 1, 1, 620000, 4050000, 1, 1, 10, North, WGS-84}\n"
OUTPUT_NM = 450.0 + 80 * np.arange(tiny.BANDS)


@pytest.fixture
def camera(tmp_path):
    """A raw cube with twice the bands, its profile, and the values that those stand for."""
    wanted = tiny.scene(48, 64).swapaxes(1, 2).astype(np.float32)
    flat = np.random.default_rng(0).uniform(0.5, 1, (2 * tiny.BANDS, 64)).astype(np.float32)
    raw = np.rint(wanted.repeat(2, axis=1) / flat + 100).astype(np.uint16)
    raw[7], raw[9, 3, 5] = 0, 65000
    wanted[7], wanted[9, :, 5] = np.nan, np.nan
    header = write_cube(tmp_path / "raw.hdr", raw, ignore_value=65000)
    header.write_text(header.read_text() + PLACE)
    weights = np.eye(tiny.BANDS, dtype=np.float32).repeat(2, axis=1) / 2
    profile = SensorProfile(100 + 0 * flat, flat, weights, 0 * weights[:, 0], output_nm=OUTPUT_NM)
    save_profile(profile, tmp_path / "camera.npz")
    return header, tmp_path / "camera.npz", wanted


@pytest.mark.parametrize(("command", "name"), [("correct", "out.hdr"), ("georef", "out.tif")])
def test_the_corrected_cube_is_written_with_its_place_and_bands(
    camera, tmp_path, cli, command, name
):
    raw, profile, wanted = camera
    assert cli(command, raw, "--profile", profile, "-o", tmp_path / name)[0] == 0
    with open_cube(tmp_path / name) as cube:
        np.testing.assert_allclose(cube.read(0, 48), wanted, atol=0.6)
        assert cube.map_info and cube.wavelengths_nm == tuple(OUTPUT_NM)
    status, _, errors = cli(command, raw, "--profile", profile, "-o", tmp_path / name)
    assert status == 1 and "already exists" in errors


def test_another_cameras_profile_or_a_bad_name_writes_nothing(camera, tiny_files, tmp_path):
    raw, profile, _ = camera
    before = set(tmp_path.iterdir())
    with pytest.raises(SwathError, match="the profile is for 64 x 12"):
        correct_cube(tiny_files / "cube.hdr", tmp_path / "out.hdr", profile)
    with pytest.raises(SwathError, match=r"End the name in \.hdr"):
        correct_cube(raw, tmp_path / "out.tif", profile)
    assert set(tmp_path.iterdir()) == before


def test_the_profile_holds_only_within_its_block(camera, caplog):
    raw, profile, _ = camera
    with through_profile(profile), open_input(raw) as corrected:
        assert corrected.bands == tiny.BANDS
    with through_profile(None), open_input(raw) as stored:
        assert stored.bands == 2 * tiny.BANDS and not caplog.text
    with through_profile(profile):
        pass
    assert "had no effect" in caplog.text


def test_raw_lines_are_trained_on_calibrated_on_and_flown(camera, tmp_path, cli):
    raw, profile, _ = camera
    np.save(tmp_path / "labels.npy", (tiny.materials(48, 64) + 1).astype(np.uint8))
    network = (
        "--arch",
        "unet-m",
        "--base-width",
        4,
        "--tile",
        16,
        "--epochs",
        2,
        "--train-fraction",
        1,
    )
    commands = [
        ("train", raw, "--labels", tmp_path / "labels.npy", *network, "-o", tmp_path / "net.pt"),
        (
            "export",
            tmp_path / "net.pt",
            "--calib",
            raw,
            "--precision",
            "fp32",
            "-o",
            tmp_path / "m",
        ),
        ("run", tmp_path / "m", raw, "-o", tmp_path / "run"),
    ]
    assert [cli(*words, "--profile", profile)[0] for words in commands] == [0, 0, 0]
    assert load_checkpoint(tmp_path / "net.pt").wavelengths_nm == tuple(OUTPUT_NM)
    assert open_model(tmp_path / "m").bands == tiny.BANDS


def test_a_cube_larger_than_one_block_is_read_in_order(camera, monkeypatch):
    raw, profile, wanted = camera
    monkeypatch.setattr("swath.calib.sensor.correcting.BLOCK_BYTES", 5 * 2 * tiny.BANDS * 64 * 2)
    with through_profile(profile), open_input(raw) as cube:
        np.testing.assert_allclose(cube.read(20, 48), wanted[20:], atol=0.6)
