"""Whatever says how a source is read or placed belongs to it, and nothing else does."""

import json
import shutil

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
import tiny
from cubes import gdal_write, save_envi

from swath.formats.errors import SwathError
from swath.runtime import run
from swath.runtime.geo import Navigation, georeference, mosaic

VALUES = tiny.scene(24, 32).swapaxes(1, 2)
MAP = "map info = {UTM, 1, 1, 500000, 4000000, 1, 1, 18, North, WGS-84}"
HEADER = f"{MAP}\nwavelength = {{450, 530, 610, 690, 770, 850}}\ndescription = {{a}}"
CORRECTIONS = {
    "interleave": ("= bil", "= bsq"),
    "byte order": ("order = 0", "order = 1"),
    "header offset": ("offset = 2", "offset = 0"),
    "wavelengths": ("450", "451"),
    "map info": ("18, North", "17, North"),
    "coordinate system": ("description", "coordinate system string"),
    "scaling": ("description = {a}", "reflectance scale factor = 10000"),
    "dark lines": ("description = {a}", "autodarkstartline = 20"),
    "no-data value": ("description = {a}", "data ignore value = 7"),
    "bad bands": ("description = {a}", "bbl = {1, 1, 1, 1, 1, 0}"),
    "size": ("lines = 24", "lines = 20"),
}
FAST = {"backend": "onnxruntime", "precision": "fp32"}


def edit(header, old, new):
    assert old in header.read_text()
    header.write_text(header.read_text().replace(old, new))


def as_released(folder):
    report = json.loads((folder / "run.json").read_text())
    del report["inputs"]["header"], report["inputs"]["content"]
    (folder / "run.json").write_text(json.dumps(report))


@pytest.fixture
def segment(tiny_plain_model, tmp_path):
    def segment(source, **options):
        return run(tiny_plain_model, source, tmp_path / "run", resume=True, **FAST, **options)

    return segment


@pytest.fixture
def header(tmp_path):
    (tmp_path / "in").mkdir()
    return save_envi(tmp_path / "in", VALUES, offset=2, extra=HEADER)


def assert_refused(segment, header, tmp_path, fact, **options):
    with pytest.raises(SwathError, match="was made with another source"):
        segment(header, **options)
    named = f"was made with another source: .* differs in its {fact}\\."
    with pytest.raises(SwathError, match=named):
        georeference(tmp_path / "run", tmp_path / "a.tif")
    for given in ("run", "run/classes.tif"):
        with pytest.raises(SwathError, match=named):
            mosaic([tmp_path / given], tmp_path / "a.tif")


@pytest.mark.parametrize("fact", CORRECTIONS)
def test_a_corrected_header_makes_another_source(segment, header, tmp_path, fact):
    segment(header)
    georeference(tmp_path / "run")
    edit(header, *CORRECTIONS[fact])
    assert_refused(segment, header, tmp_path, fact)


@pytest.mark.parametrize("options", [{}, {"lines": (3, 22), "samples": (2, 30)}])
@pytest.mark.parametrize("fact", ["interleave", "byte order", "map info", "coordinate system"])
def test_a_released_run_is_caught_by_what_it_stored(segment, header, tmp_path, fact, options):
    segment(header, **options)
    as_released(tmp_path / "run")
    georeference(tmp_path / "run")
    assert segment(header, **options).status == "complete"
    edit(header, *CORRECTIONS[fact])
    assert_refused(segment, header, tmp_path, fact, **options)


@pytest.mark.parametrize("released", [False, True])
def test_a_harmless_edit_a_copy_and_a_rename_change_nothing(
    segment, header, tmp_path, caplog, released
):
    segment(header, no_data=7)
    if released:
        as_released(tmp_path / "run")
    written = (tmp_path / "run/classes.img").stat().st_mtime_ns
    edit(header, "{a}", "{checked}\nsensor type = unknown")
    edit(header, "= bil", "= BIL")
    edit(header, "500000, 4000000, 1, 1, 18, North", "5e5,4000000.000, 1.0, 1, 18, north")
    edit(header, "450", "450.0")
    for suffix in (".hdr", ".img"):
        shutil.copy(header.with_suffix(suffix), tmp_path / f"renamed{suffix}")
    caplog.clear()
    for source in (header, f"{header}:stored", tmp_path / "renamed.img"):
        segment(source, no_data=7)
    georeference(tmp_path / "run")
    assert (tmp_path / "run/classes.img").stat().st_mtime_ns == written and not caplog.text


def test_applying_a_scale_or_giving_wavelengths_is_another_reading(segment, tmp_path):
    header = save_envi(tmp_path, VALUES.astype("f4"), extra="data gain values = {0.5}")
    segment(header)
    with pytest.raises(SwathError, match="differed in its applied scaling"):
        segment(f"{header}:scaled")
    given = tmp_path / "given.hdr"
    given.write_text(f"{header.read_text()}\n{HEADER}")
    with pytest.raises(SwathError, match="differed in its given wavelengths"):
        segment(header, header=given)


@pytest.mark.parametrize("name", ["scene.mat", "scene.h5"])
def test_another_array_of_the_same_file_is_another_source(segment, tmp_path, caplog, name):
    arrays = {key: VALUES.swapaxes(1, 2).copy() for key in ("radiance", "other")}
    arrays["other"][5, 5] += 1
    path = tmp_path / name
    if path.suffix == ".mat":
        scipy.io.savemat(path, arrays)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
            for key in arrays:
                file[key].attrs["Dimension_Labels"] = "line, sample, band"
    for _ in range(2):
        segment(f"{path}:other")
    with pytest.raises(SwathError, match="was made with another source"):
        segment(f"{path}:radiance")
    caplog.clear()
    with pytest.raises(SwathError, match="has no map info"):
        georeference(tmp_path / "run")
    assert not caplog.text


def test_a_geotiff_whose_system_is_corrected_in_place_is_caught(segment, tmp_path):
    grid = rasterio.Affine(1, 0, 5e5, 0, -1, 4e6)
    path = gdal_write(tmp_path / "cube.tif", VALUES, crs="EPSG:32617", transform=grid)
    segment(path)
    georeference(tmp_path / "run")
    with rasterio.open(path, "r+") as file:
        file.crs = "EPSG:32618"
    assert_refused(segment, path, tmp_path, "coordinate system")


def test_a_cube_that_has_moved_is_checked_where_it_is_named(segment, header, tmp_path):
    segment(header)
    moved = header.parent.rename(tmp_path / "moved") / header.name
    edit(moved, *CORRECTIONS["map info"])
    with pytest.raises(SwathError, match="differs in its map info"):
        georeference(tmp_path / "run", navigation=Navigation(cube=moved))


def test_a_cube_that_is_not_found_is_said_to_be_unchecked(cli, segment, header, tmp_path):
    segment(header)
    header.parent.rename(tmp_path / "moved")
    status, _, err = cli("georef", tmp_path / "run")
    assert status == 0 and "cube.img was not found, so its header is not checked" in err


def test_another_flight_under_the_cubes_name_is_only_a_warning(segment, header, tmp_path, caplog):
    segment(header)
    save_envi(header.parent, VALUES[::-1], extra=MAP.replace("18", "17"))
    assert georeference(tmp_path / "run").crs == "EPSG:32618"
    assert "is no longer as it was when this run read it" in caplog.text


def test_a_followed_file_may_gain_facts_but_not_change_them(segment, tmp_path):
    header = save_envi(tmp_path, VALUES)
    following = {"follow": True, "wait": 0.2}
    segment(header, **following)
    header.write_text(f"{header.read_text()}\n{HEADER}")
    segment(header, **following)
    edit(header, "= bil", "= bip")
    with pytest.raises(SwathError, match="differed in its interleave"):
        segment(header, **following)
    assert np.fromfile(tmp_path / "run/classes.img", np.uint8).size == 24 * 32
