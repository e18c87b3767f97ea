"""Gains, grids, blocks and stored values of pansharpening, each on its own."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
from full_disk import file_size_limit
from pan_pairs import scene, write, write_pair
from PIL import Image

from swath.formats.cubes.cube import ArrayCube
from swath.formats.cubes.map_info import MapInfo
from swath.formats.cubes.opening import open_cube
from swath.formats.errors import SwathError
from swath.runtime.sharpening import pair as pairs
from swath.runtime.sharpening import sharpen
from swath.runtime.sharpening.glp import fit_gains, survey
from swath.runtime.sharpening.grids import fine_map_info, ratio_of
from swath.runtime.sharpening.output import OutputFormat
from swath.runtime.sharpening.pair import Pair
from swath.runtime.sharpening.resampling import degraded, enlarged
from swath.runtime.sharpening.sharpener import fine_blocks


def in_memory(cube, pan):
    return Pair(ArrayCube(Path("cube"), "array", cube), ArrayCube(Path("pan"), "array", pan))


def steps(image):
    """From each pixel off the last line and sample, to the next one down and the next across."""
    return np.r_[np.diff(image, axis=0)[:, :-1].ravel(), np.diff(image, axis=1)[:-1].ravel()]


def test_gains_are_least_squares_on_neighbours_whatever_the_blocks():
    random = np.random.default_rng(0)
    pan = np.float32(random.uniform(100, 200, (80, 70, 1)))
    coarse = degraded(pan, 2)
    cube = np.float32(coarse * [0.5, -3, 0] + random.normal(900, [20, 9, 0], (40, 35, 3)))
    fit = survey(in_memory(cube, pan))
    x, y = steps(coarse[..., 0]), np.transpose([steps(cube[..., band]) for band in range(3)])
    np.testing.assert_allclose(fit.gains, np.linalg.lstsq(x[:, None], y)[0][0], atol=0.01)
    assert fit.correlation == pytest.approx(-np.corrcoef(x, y[:, 1])[0, 1], abs=2e-3)
    assert fit.pixels == 40 * 35
    np.testing.assert_allclose(fit.means, np.dstack([cube, coarse]).mean((0, 1), float), rtol=1e-5)


def test_pixels_without_data_have_no_say_in_the_gains():
    pan = np.random.default_rng(0).uniform(1, 9, (6, 7, 1))
    cube, valid = 2.5 * pan, np.ones((6, 7), bool)
    cube[2, 3], valid[2, 3] = 999, False
    fit = fit_gains([(cube, pan, valid)])
    assert (fit.gains[0], fit.correlation, fit.pixels) == pytest.approx((2.5, 1, 29))


@pytest.mark.parametrize(("ripple", "gains"), [(0.002, [0, 0]), (0.02, [3, -2])])
def test_detail_as_faint_as_rounding_is_none(ripple, gains):
    pan = 5000 + ripple * (np.indices((9, 9)).sum(0) % 2)[..., None]
    fit = fit_gains([(pan * [3, -2], pan, np.ones((9, 9), bool))])
    assert fit.gains.tolist() == pytest.approx(gains)


@pytest.mark.parametrize("ratio", [2, 3, 5])
def test_edges_are_resampled_as_if_the_image_were_mirrored(ratio):
    random = np.random.default_rng(0)
    image = random.random((4, 5), np.float32)
    padded = Image.fromarray(np.pad(image, 3, "symmetric"))
    wanted = np.asarray(padded.resize((11 * ratio, 10 * ratio), Image.Resampling.BICUBIC))
    inner = np.s_[3 * ratio : -3 * ratio, 3 * ratio : -3 * ratio]
    np.testing.assert_allclose(enlarged(image[..., None], ratio)[..., 0], wanted[inner], atol=1e-5)
    fine = wanted[inner][..., None]
    wider = np.pad(fine, ((ratio, ratio), (ratio, ratio), (0, 0)), "symmetric")
    np.testing.assert_allclose(degraded(fine, ratio), degraded(wider, ratio)[1:-1, 1:-1], atol=1e-5)


def image(lines, samples, info=None):
    return SimpleNamespace(path=Path("a"), bands=1, lines=lines, samples=samples, map_info=info)


def on_grid(size, west=500.0, north=900.0):
    return MapInfo({}, (size, 0, west, 0, -size, north))


def test_corners_may_be_half_a_fine_pixel_apart_and_no_more():
    cube = image(4, 10, on_grid(6))
    assert ratio_of(cube, image(12, 30, on_grid(2, 501, 899))) == 3
    for info, off in (on_grid(2, north=901.2), "0.6"), (on_grid(2.05), "0.7317"):
        with pytest.raises(SwathError, match=f"a corner is {off} pixels away"):
            ratio_of(cube, image(12, 30, info))


def test_two_systems_without_a_code_must_be_the_same():
    def placed(size, lon):
        wkt = rasterio.CRS.from_proj4(f"+proj=tmerc +lon_0={lon} +ellps=WGS84").to_wkt()
        return image(12 // size, 12 // size, MapInfo({}, on_grid(size).transform, wkt))

    assert ratio_of(placed(4, 11.3), placed(2, 11.3)) == 2
    with pytest.raises(SwathError, match="has another coordinate system"):
        ratio_of(placed(4, 11.3), placed(2, 12.3))


def test_a_misfit_is_told_the_nearest_size_that_fits():
    assert ratio_of(image(2, 3), image(32, 48)) == 16
    with pytest.raises(SwathError, match=r"10 x 7 of a\. .* such as at 30 lines x 21 samples"):
        ratio_of(image(10, 7), image(30, 22))


def test_finer_map_info_keeps_its_tie_point_on_the_same_ground():
    info = MapInfo({"map info": "UTM, 2.5, 4, 500, 900, 6, 9, 18, North"}, (6, 3, 50, 1.5, -9, 90))
    fine = fine_map_info(image(4, 4, info), image(12, 12), 3)
    assert fine.envi == {"map info": "UTM, 5.5, 10.0, 500, 900, 2.0, 3.0, 18, North"}
    assert fine.transform == (2, 1, 50, 0.5, -3, 90)
    assert fine_map_info(image(4, 4), image(12, 12, info), 3) is info
    with pytest.raises(SwathError, match="has map info without a tie point"):
        fine_map_info(image(4, 4, MapInfo({"map info": "UTM, 1, 1"})), image(12, 12), 3)


@pytest.mark.parametrize(
    ("dtype", "own", "wanted"),
    [
        ("i1", -128, ("i2", -128, True)),
        ("u1", -9999, ("u1", 0, False)),
        ("u1", 256, ("u1", 0, False)),
        ("i2", 2.5, ("i2", 0, False)),
        ("f4", 2.5, ("f4", 2.5, True)),
        ("f4", None, ("f4", np.nan, False)),
    ],
)
def test_the_cubes_no_data_value_is_kept_if_its_type_can_hold_it(dtype, own, wanted):
    made = OutputFormat.of(SimpleNamespace(dtype=np.dtype(dtype), ignore_value=own))
    np.testing.assert_equal((made.dtype.str[1:], made.blank, made.declared), wanted)


@pytest.mark.parametrize(
    ("dtype", "blank", "values", "wanted"),
    [
        ("i2", -9999, [[-9999.2, 4e4], [-4e4, 2.6]], [[-9998, 32767], [-32768, 3]]),
        ("u1", 255, [[300, 7], [0, 0]], [[254, 7], [0, 0]]),
        ("u1", 0, [[-3, 0.2], [0, 7]], [[1, 1], [0, 7]]),
        ("i4", 0, [[3e9, -3e9]], [[2**31 - 128, -(2**31)]]),
        ("f4", -8, [[-8, 2.25]], [[-8 + 2.0**-21, 2.25]]),
    ],
)
def test_stored_measurements_stay_in_range_and_off_the_no_data_value(dtype, blank, values, wanted):
    encoding = OutputFormat(np.dtype(dtype), blank, declared=False)
    valid = np.ones((1, len(values)), bool)
    assert encoding.stored(np.float32([values]), valid)[0].tolist() == wanted
    assert not encoding.declared
    assert (encoding.stored(np.float32([values]), ~valid) == blank).all() and encoding.declared


@pytest.mark.parametrize(("multiple", "side"), [(1, 7), (3, 6), (9, 9)])
def test_blocks_tile_the_ground_with_a_mirrored_halo(monkeypatch, multiple, side):
    monkeypatch.setattr(pairs, "BLOCK_VALUES", 4 * 39 * 39)  # 13 coarse pixels, with the halo
    _, cube, pan = scene(11, 16, 3)
    coarse = np.pad(cube, ((3, 20), (3, 20), (0, 0)), "symmetric")
    fine = np.pad(pan, ((9, 60), (9, 60), (0, 0)), "symmetric")
    seen = np.zeros((11, 16))
    for block in in_memory(cube, pan).blocks("reading", 3, multiple):
        top, left, (lines, samples) = block.line, block.sample, block.valid.shape
        assert (block.lines, block.samples) == (min(side, 11 - top), min(side, 16 - left))
        for length, own in (lines - 6, block.lines), (samples - 6, block.samples):
            assert length % multiple == 0 and 0 <= length - own < multiple
        assert np.array_equal(block.values, coarse[top:, left:][:lines, :samples])
        assert np.array_equal(block.pan, fine[3 * top :, 3 * left :][: 3 * lines, : 3 * samples])
        seen[top:, left:][: block.lines, : block.samples] += 1
    assert (seen == 1).all()


def test_a_refiner_gets_its_own_halo_and_only_blocks_with_data():
    _, cube, pan = scene(8, 40, 2)
    cube[:, 32:] = np.nan
    pair, seen = in_memory(cube, pan), []
    refiner = SimpleNamespace(halo=2, stride=4, refine=lambda block, _: seen.append(block))
    assert len(list(fine_blocks(pair, survey(pair), refiner))) == 2
    assert [(block.sample, block.halo) for block in seen] == [(0, 5)]


def test_bicubic_leaves_out_the_fine_detail_and_the_report_says_so(tmp_path, monkeypatch, caplog):
    clock = SimpleNamespace(perf_counter=iter([70.0, 72.5]).__next__)
    monkeypatch.setattr("swath.runtime.sharpening.sharpener.time", clock)
    _, cube, pan = scene(6, 7, 3)
    report = sharpen(*write_pair(tmp_path, cube, pan), tmp_path / "a.hdr", method="bicubic")
    assert (report.method, report.ratio, report.seconds) == ("bicubic", 3, 2.5) and not caplog.text
    with open_cube(report.output) as made:
        np.testing.assert_allclose(made.read(0, 18).swapaxes(1, 2), enlarged(cube, 3), rtol=1e-5)


def test_an_unknown_method_is_refused(tmp_path):
    with pytest.raises(SwathError, match="lanczos: is not a method"):
        sharpen("cube.hdr", "pan.hdr", tmp_path / "a.hdr", method="lanczos")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_values_that_overflow_are_refused(tmp_path):
    _, cube, pan = scene(6, 7, 2)
    cube[2:4, 2:4] = 3.3e38
    with pytest.raises(SwathError, match="has values too large to sharpen"):
        sharpen(*write_pair(tmp_path, cube, pan), tmp_path / "a.hdr", method="bicubic")


@pytest.mark.parametrize("name", ["a.tif", "a.hdr"])
def test_a_file_that_the_disk_cuts_anywhere_is_refused_and_leaves_nothing(tmp_path, name):
    _, cube, pan = scene(8, 16, 2)
    files = write_pair(tmp_path, cube, pan)
    sharpen(*files, tmp_path / "whole" / name)
    size = max(path.stat().st_size for path in (tmp_path / "whole").iterdir())
    for room in (0, 100, size // 2, size - 500, size - 1):
        refused = pytest.raises(SwathError, match=r"a\.(tif|img): (cannot|could not) be written")
        with refused, file_size_limit(room):
            sharpen(*files, tmp_path / "cut" / name)
        assert not list((tmp_path / "cut").iterdir())


def test_a_geotiff_keeps_a_black_tile_apart_from_one_without_data(tmp_path):
    _, cube, pan = scene(16, 32, 2)
    cube[:, :14] = pan[:, :28] = 0
    cube[:, 24:] = np.nan
    files = write(tmp_path / "cube.hdr", cube, data_ignore_value=-9), write(tmp_path / "p.hdr", pan)
    for name in ("a.tif", "a.hdr"):
        sharpen(*files, tmp_path / name, method="bicubic")
    with open_cube(tmp_path / "a.tif") as tiff, open_cube(tmp_path / "a.hdr") as envi:
        np.testing.assert_array_equal(tiff.read(0, 32), envi.read(0, 32))
