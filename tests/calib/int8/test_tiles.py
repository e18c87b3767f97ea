import numpy as np
import pytest

from swath.calib.int8 import survey
from swath.calib.int8.tiles import draw_tiles

TILE = 16


def ground(lines=200, samples=247):
    return np.random.default_rng(0).integers(100, 200, (lines, samples, 2)).astype(np.uint16)


def count(tile):
    """Class 1 is what is bright; class 2 never occurs."""
    return np.bincount((tile[..., 0] > 1000).ravel(), minlength=3)


def drawn(cube, folder):
    np.save(folder / "cube.npy", cube)
    return draw_tiles([folder / "cube.npy"], 2, TILE, count)


@pytest.mark.parametrize("place", [(0, 0), (197, 244), (94, 15), (30, 128), (150, 31)])
def test_a_small_bright_object_is_calibrated_on_and_checked_wherever_it_lies(place, tmp_path):
    cube = ground()
    cube[place[0] : place[0] + 3, place[1] : place[1] + 3] = 3000
    data = drawn(cube, tmp_path)
    assert (data.fit[..., 0] == 3000).sum() >= 6 and data.held_out.max() < 200
    assert (data.rare == 3000).sum() == (data.fit == 3000).sum()
    assert (data.absent, data.searched_all) == ((2,), True)


def test_stray_pixels_of_a_class_do_not_stand_in_for_the_real_thing(tmp_path):
    cube = ground()
    cube[5::16, 4::16], cube[5::16, 5::16], cube[100:108, 100:108] = 1100, 1100, 3000
    assert drawn(cube, tmp_path).fit.max() == 3000


def test_a_search_that_runs_out_of_time_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "MAX_SEARCH_SECONDS", 0)
    assert not drawn(ground(), tmp_path).searched_all


@pytest.mark.parametrize(
    ("where", "value"),
    [
        (np.s_[5::16, 7::16], 65535),
        (np.s_[5::16, 7::16, 1], 9000),
        (np.s_[:, 20, 0], 9000),  # a hot element of the detector
        (np.s_[:, (0, 1 + TILE, 63), 0], 9000),
        (np.s_[20:26, 12:22], 4095),  # glint on a 12-bit sensor
    ],
)
def test_hot_and_saturated_values_are_left_out(where, value, tmp_path):
    cube = ground(64, 64)
    cube[where] = value
    data = drawn(cube, tmp_path)
    assert max(data.fit.max(), data.held_out.max(), data.scene.max()) < 200
    assert data.mended == (cube == value).any(-1).sum() and 1 in data.absent


def test_an_object_that_saturates_within_the_scenes_range_stays(tmp_path):
    cube = ground(64, 64).astype(np.uint8)
    cube[20:24, 20:24] = 255
    data = drawn(cube, tmp_path)
    assert data.mended == 0 and data.scene.max() == 255
