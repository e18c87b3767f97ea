"""The further logs and clocks that lie beside a cube, against which the chosen one is held."""

import numpy as np
from logs import headwall, nmea_text, sbet, sentence, specim
from survey import START, Survey

from swath.formats.navigation.beside import is_cameras_own, other_line_times, other_logs
from swath.formats.navigation.vendors.specim import specim_line_times

SURVEY = Survey(lines=200)


def others(folder, used):
    return [path.name for path in other_logs(folder / "cube.img", folder / used)]


def test_a_strangers_log_counts_only_if_it_is_the_one_other(tmp_path):
    for name in "a.nmea", "b.nmea":
        (tmp_path / name).write_text(nmea_text(SURVEY))
    assert others(tmp_path, "a.nmea") == ["b.nmea"]
    (tmp_path / "c.nmea").write_text(nmea_text(SURVEY))
    assert others(tmp_path, "a.nmea") == []
    headwall(SURVEY, tmp_path)
    (tmp_path / "cube.nmea").write_text(nmea_text(SURVEY))
    assert others(tmp_path, "a.nmea") == ["cube.nmea", "imu_gps.txt"]
    assert others(tmp_path, "cube.nmea") == ["imu_gps.txt"]


def test_only_a_log_that_was_written_with_the_cube_is_the_cameras_own(tmp_path):
    for write in specim, headwall, sbet:
        write(SURVEY, tmp_path)
    logs = [path for path in tmp_path.iterdir() if not path.name.startswith("frameIndex")]
    assert len(logs) > 2
    assert {path.name for path in logs if is_cameras_own(path)} == {
        "2023-11-14_line.nav",
        "imu_gps.txt",
    }


def test_a_nav_with_pulses_and_a_start_has_two_clocks(tmp_path, caplog):
    specim(SURVEY, tmp_path)
    path = tmp_path / "2023-11-14_line.nav"
    lines = path.read_text().splitlines(keepends=True)
    pulse = next(k for k, line in enumerate(lines) if "SPTSMP" in line)
    start = [sentence("SPTSMP2,750")]
    path.write_text("".join(lines[:pulse] + start + lines[pulse:]))
    (_, by_pulses), (name, by_start) = other_line_times(None, path, SURVEY.lines)
    np.testing.assert_allclose(by_pulses - START, np.arange(200) / SURVEY.rate, atol=1e-4)
    np.testing.assert_allclose(by_start - by_pulses, 0.25, atol=1e-4)
    assert name.endswith("SPTSMP2")
    specim_line_times(path, SURVEY.lines, 45, {})
    assert "give 50.000 lines/s" in caplog.text and "by +0.44 s" in caplog.text
    path.write_text("".join(lines[:pulse] + 2 * start + lines[pulse:]))
    assert other_line_times(None, path, SURVEY.lines) == []
