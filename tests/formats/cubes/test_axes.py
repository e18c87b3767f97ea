"""Which axis of an HDF5 array holds the bands, when its dimensions have no names."""

import json

import h5py
import numpy as np
import pytest
from cubes import random_lines
from numpy.testing import assert_array_equal

from swath.formats import SwathError, open_cube

VALUES = random_lines(9, 5, 4, "i2")
BANDS = VALUES.shape[1]
NM = tuple(400.0 + 50 * band for band in range(BANDS))
ORDERS = {
    "bil": (0, 1, 2),
    "bsq": (1, 0, 2),
    "bip": (0, 2, 1),
    "samples,bands,lines": (2, 1, 0),
}


def saved(folder, order, holder="/", **attributes):
    with h5py.File(folder / "a.h5", "w") as file:
        file["site/VNIR_Cube"] = VALUES.transpose(ORDERS[order])
        file[holder].attrs.update(attributes)
    return folder / "a.h5"


def wavelengths(name):
    with open_cube(name) as cube:
        assert_array_equal(cube.read(0, 9), VALUES)
        return cube.wavelengths_nm


@pytest.mark.parametrize("order", ["bil", "bsq", "bip"])
@pytest.mark.parametrize("holder", ["/", "site", "site/VNIR_Cube"])
def test_an_attribute_of_the_array_its_group_or_the_file(tmp_path, caplog, order, holder):
    assert wavelengths(saved(tmp_path, order, holder, wavelengths=NM)) == NM
    assert not caplog.text


@pytest.mark.parametrize(
    "attributes",
    [
        {"List_Cw_Vnir": NM, "List_Cw_Swir": np.arange(9) + 1000, "List_Cw_Vnir_Flags": [1] * 9},
        {"CentralWavelength": NM, "wavelength_fwhm": [5.0] * 9},
        {"band_centers": np.divide(NM, 1000), "wavelength units": "micrometers"},
        {"wavelength": "{" + ", ".join(map(str, NM)) + "}", "wavelength_source": "the maker"},
        {"wavelength": [str(each) for each in NM], "wavelength_um": np.divide(NM, 1000)},
    ],
)
def test_the_attributes_names_and_forms(tmp_path, caplog, attributes):
    assert wavelengths(saved(tmp_path, "bil", **attributes)) == NM
    assert not caplog.text


def test_unused_bands_at_zero_still_show_the_axis(tmp_path):
    assert wavelengths(saved(tmp_path, "bil", List_Cw_Vnir=[0, *NM[1:]])) is None


def test_lists_that_differ_are_not_chosen_between(tmp_path, caplog):
    assert wavelengths(saved(tmp_path, "bil", wl_a=NM, wl_b=np.add(NM, 600))) is None
    assert "could be wl_a or wl_b" in caplog.text


def test_a_guess_is_a_warning_that_names_the_suffix(tmp_path, caplog):
    assert wavelengths(saved(tmp_path, "bip")) is None
    assert "the last is taken" in caplog.text and "a.h5:bil" in caplog.text


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("form", ["{}", "VNIR_Cube:{}", "{}:stored", "site/VNIR_Cube:stored:{}"])
def test_a_suffix_gives_the_order(tmp_path, caplog, order, form):
    wavelengths(f"{saved(tmp_path, order)}:{form.format(order)}")
    assert not caplog.text


def test_a_suffix_in_a_command_and_against_the_wavelengths(cli, tmp_path):
    path = saved(tmp_path, "bsq", wavelengths=NM)
    assert json.loads(cli("info", f"{path}:bsq", "--json")[1])["bands"] == BANDS
    assert "which fit another axis" in cli("info", f"{path}:bil")[2]


def test_an_array_may_be_named_like_an_order_and_a_plane_has_none(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["bsq"], file["plane"] = VALUES.transpose(0, 2, 1), VALUES[:, 0]
    wavelengths(f"{path}:bsq")
    with pytest.raises(SwathError, match="two axes"):
        open_cube(f"{path}:plane:bil")


def test_a_list_elsewhere_in_the_file_counts_only_by_its_name(tmp_path):
    with h5py.File(saved(tmp_path, "bil"), "a") as file:
        file["meta/camera/band_centers"] = NM
        file["meta/camera/temperatures"] = np.arange(9) + 500.0
    assert wavelengths(tmp_path / "a.h5") == NM
