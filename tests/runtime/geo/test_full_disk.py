"""A map that the disk cannot take whole is an error, and leaves no file."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from full_disk import file_size_limit
from survey import START, Survey, make_run

from swath.formats.cubes.map_info import MapInfo
from swath.formats.errors import SwathError
from swath.formats.new_file import NewFiles
from swath.runtime.geo import Navigation, georeference, mosaic
from swath.runtime.geo.placing.placement import Grid
from swath.runtime.geo.writing import cog

MAPPED = MapInfo({"map info": "UTM, 1, 1, 500000, 4000000, 2, 2, 18, North, WGS-84"})
ROWS = np.random.default_rng(0).integers(1, 5, (1100, 300))
GRID = Grid((2, 0, 500_000, 0, -2, 4_000_000), 300, 300)
BYTES = {"count": 1, "dtype": "uint8", "nodata": 0}
REFUSED = "(cannot|could not) be written"


def joined(run, path):
    return mosaic([run], path)


@pytest.mark.parametrize("write", [georeference, joined])
@pytest.mark.parametrize("room", [0, 500, 70_000, 9 << 16, 10 << 16])
def test_tiles_that_the_scratch_image_loses_are_noticed(tmp_path, write, room):
    run = make_run(tmp_path / "run", ROWS, map_info=MAPPED)
    georeference(run)
    with pytest.raises((SwathError, OSError)), file_size_limit(room):
        write(run, tmp_path / "out/a.tif")
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize("write", [georeference, joined])
@pytest.mark.parametrize("damage", ["cut", "hole in the image", "hole in an overview"])
def test_a_copy_that_gdal_damages_in_silence_is_noticed(tmp_path, monkeypatch, write, damage):
    run = make_run(tmp_path / "run", ROWS, map_info=MAPPED)
    georeference(run)

    def copy(source, target, real=rasterio.shutil.copy, **options):
        real(source, target, **options)
        content = bytearray(target.read_bytes())
        at = 6000 if damage == "hole in an overview" else len(content) - 3000
        content[at : at + 4096] = b"" if damage == "cut" else bytes(len(content[at : at + 4096]))
        target.write_bytes(content)

    monkeypatch.setattr(rasterio.shutil, "copy", copy)
    with pytest.raises(SwathError, match=r"a\.tif: could not be written whole"):
        write(run, tmp_path / "out/a.tif")
    assert not list(tmp_path.glob("out/*"))


def test_a_tile_that_is_lost_and_later_written_again_is_noticed(tmp_path):
    window = (0, 4), (0, 4)
    refused = pytest.raises(SwathError, match=REFUSED)
    with refused, cog.new_cog(tmp_path / "a.tif", GRID, None, None, BYTES) as image:
        image.put(np.ones((1, 4, 4), np.uint8), window)
        image.file.write(np.zeros((1, 4, 4), np.uint8), window=window)  # as after a failed flush
        with image.changing(window) as patch:
            patch[0, 0, 0] = 2
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("blank", "value"), [(np.nan, -np.nan), (0, -0.0), (-9999, 0), (None, 0)])
def test_no_value_is_mistaken_for_a_loss(tmp_path, monkeypatch, blank, value):
    monkeypatch.setattr(cog, "_SPARSE_CELLS", 0)
    layout = {"count": 2, "dtype": "float32", "nodata": blank}
    with cog.new_cog(tmp_path / "a.tif", GRID, None, None, layout) as image:
        image.put(np.full((2, 256, 300), value, np.float32), ((0, 256), (0, 300)))


@pytest.mark.parametrize("name", ["a.tif", "a.tif.aux.xml", "a.geojson", "a.img", "a.hdr"])
def test_a_failure_of_any_output_leaves_none_in_the_way(tmp_path, monkeypatch, name):
    survey = Survey(lines=20, samples=16)
    objects = [(np.ones((2, 2), bool), 5, 5)]
    run = make_run(tmp_path / "run", np.ones((20, 16)), objects=objects)
    log = survey.write_log(tmp_path / "nav.csv")
    navigation = Navigation(log, survey.fov, survey.ground, start_time=START, line_rate=survey.rate)
    out = tmp_path / "out"

    def rename(draft, path, real=Path.rename):
        if path == out / name:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(draft, path)

    with monkeypatch.context() as patch, pytest.raises(SwathError, match=f"{name}: {REFUSED}"):
        patch.setattr(Path, "rename", rename)
        georeference(run, out / "a.tif", navigation=navigation, igm=out / "a.img")
    assert not list(out.iterdir())
    georeference(run, out / "a.tif", navigation=navigation, igm=out / "a.img")
    assert len(list(out.iterdir())) == 5


@pytest.mark.parametrize("write", [georeference, joined])
def test_objects_that_do_not_fit_take_their_class_map_with_them(tmp_path, write):
    objects = [(np.eye(12, dtype=bool), 1, 1)] * 60
    run = make_run(tmp_path / "run", ROWS[:16, :16], map_info=MAPPED, objects=objects)
    georeference(run)
    with pytest.raises(SwathError, match=rf"a\.geojson: {REFUSED}"), file_size_limit(80_000):
        write(run, tmp_path / "out/a.tif")
    assert not list(tmp_path.glob("out/*"))


def test_an_igm_that_does_not_fit_is_named(tmp_path):
    survey = Survey(lines=200, samples=100, course=0)
    run = make_run(tmp_path / "run", np.ones((200, 100)))
    log = survey.write_log(tmp_path / "nav.csv")
    navigation = Navigation(log, survey.fov, survey.ground, start_time=START, line_rate=survey.rate)
    with pytest.raises(SwathError, match=rf"a\.img: {REFUSED}"), file_size_limit(300_000):
        georeference(run, tmp_path / "out/a.tif", navigation=navigation, igm=tmp_path / "out/a.img")
    assert not list(tmp_path.glob("out/*"))


def test_a_file_that_appears_meanwhile_is_kept_and_no_other_is_left(tmp_path):
    with pytest.raises(SwathError, match="b: already exists"), NewFiles() as files:
        for name in "ab":
            files.draft(tmp_path / name).write_text("ours")
        (tmp_path / "b").write_text("theirs")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]
