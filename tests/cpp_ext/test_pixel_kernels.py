"""The native engine's classifiers of single pixels, against plain arithmetic."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from pixel_cases import ARITHMETIC, oracle, random_trees

from swath.cpp_ext.engine.pixels import PixelEngine
from swath.formats.errors import SwathError
from swath.formats.model.pixel_plan import PixelPlan, Step, load_pixel_plan, save_pixel_plan

BOTH = pytest.mark.parametrize("portable", [False, True])
NORMAL = np.random.default_rng(1).normal(size=4000)
THRESHOLDS = {
    "few": NORMAL[:9],
    "more than a byte tells apart": NORMAL,
    "crowded": np.concatenate([NORMAL[:300] * 1e-6, NORMAL[:50], [-np.inf, np.inf, 1e38]]),
    "subnormal": NORMAL[:200] * 1e-42,
}


def one_step(operation, bands, first, outputs, **parts):
    """Make a plan whose step adds to the constant 0.5, or takes the last band second."""
    first = np.array(first, np.int32)
    results = bands + 1 + np.arange(len(first) * outputs, dtype=np.int32).reshape(-1, outputs)
    second = np.full_like(results, bands if parts else bands - 1)
    step = Step(operation, first, second, results, **parts)
    return PixelPlan(bands, int(results.max()) + 1, np.float32([0.5]), (step,), results.ravel())


def forest(sizes, thresholds=NORMAL, width=1, outputs=3, bands=3):
    random = np.random.default_rng(0)
    trees = random_trees(random, sizes, bands, thresholds, 50, outputs - width + 1)
    leaves = random.normal(size=(50, width)).astype(np.float32)
    return one_step("trees", bands, [range(bands)[::-1]], outputs, weights=leaves, trees=trees)


def scores_of(plan, pixels, portable=False, workers=2):
    engine = PixelEngine(plan, workers, portable)
    scores, classes = engine.run(pixels[None], scores=True)[:, 0], engine.run(pixels[None])[0]
    engine.close()
    sure = ~np.isnan(scores).any(0)
    np.testing.assert_array_equal(classes[sure], scores.argmax(0)[sure])
    return scores


@BOTH
@pytest.mark.parametrize("kind", THRESHOLDS)
@pytest.mark.parametrize(("width", "outputs"), [(1, 1), (1, 3), (3, 3), (17, 17)])
def test_trees_give_the_same_bits(kind, width, outputs, portable):
    sizes = [0, 1, 15, 16, 31, 32, 63, 80, 81, 127, 128, 1500]
    plan = forest(sizes, THRESHOLDS[kind], width, outputs)
    on = plan.steps[0].trees.thresholds
    beside = np.nextafter(on, np.float32([[-np.inf], [np.inf]])).ravel()
    values = np.concatenate([on, beside, NORMAL, [np.nan, np.inf, -np.inf, 0] * 100])
    pixels = np.random.default_rng(0).choice(values, (1100, 3)).astype(np.float32)
    np.testing.assert_array_equal(scores_of(plan, pixels, portable), oracle(plan, pixels))


@BOTH
@pytest.mark.parametrize("operation", ARITHMETIC)
def test_arithmetic(operation, portable):
    values = [*NORMAL[:300] * 20, *np.exp(NORMAL[:300] * 20), 0, 1, -200, 200, np.inf, -np.inf]
    pixels = np.random.default_rng(0).choice(values, (3001, 3)).astype(np.float32)
    pixels[::7, 0] = pixels[::7, 2]
    plan = one_step(operation, 3, [[0], [1]], 1)
    found, expected = scores_of(plan, pixels, portable), oracle(plan, pixels)
    np.testing.assert_allclose(found, expected, rtol=5e-7, atol=1e-37)


@BOTH
@pytest.mark.parametrize(("bands", "outputs"), [(1, 1), (3, 2), (4, 9), (7, 4), (51, 17), (5, 6)])
@pytest.mark.parametrize("count", [1, 19, 600])
def test_a_matrix_at_two_places(bands, outputs, count, portable):
    random = np.random.default_rng(0)
    weights = random.normal(size=(outputs, 11)).astype(np.float32)
    plan = one_step("matrix", bands, random.integers(bands, size=(2, 11)), outputs, weights=weights)
    pixels = random.normal(size=(count, bands)).astype(np.float32)
    np.testing.assert_allclose(scores_of(plan, pixels, portable), oracle(plan, pixels), atol=1e-5)


def test_threads_do_not_change_the_result():
    plan, pixels = forest([40, 300]), NORMAL.repeat(3)[::-1].reshape(3, -1).T.astype(np.float32)
    np.testing.assert_array_equal(scores_of(plan, pixels, workers=5), oracle(plan, pixels))


@BOTH
@pytest.mark.parametrize("patch", [(3, 2), (1, 4), (9, 41)])
def test_each_patch_is_read_in_place(patch, portable):
    inputs, random = patch[0] * patch[1] * 5, np.random.default_rng(0)
    weights = random.normal(size=(3, inputs)).astype(np.float32)
    plan = replace(
        one_step("matrix", inputs, [range(inputs)], 3, weights=weights), bands=5, patch=patch
    )
    image = random.normal(size=(9, 41, 5)).astype(np.float32)
    patches = sliding_window_view(image, (*patch, 5))[:, :, 0]
    expected = oracle(plan, patches.reshape(-1, inputs)).reshape(3, *patches.shape[:2])
    engine = PixelEngine(plan, 2, portable)
    np.testing.assert_allclose(engine.run(image, scores=True), expected, atol=1e-3)
    np.testing.assert_array_equal(engine.run(image), expected.argmax(0))


def test_it_refuses_an_image_that_does_not_fit_and_use_after_closing():
    engine, image = PixelEngine(forest([3]), 1), np.zeros((1, 4, 3), np.float32)
    for given in image[..., :2], image[0], image[:0]:
        with pytest.raises(ValueError, match="that hold a patch"):
            engine.run(given)
    engine.close()
    with pytest.raises(ValueError, match="open engine"):
        engine.run(image)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("first", 7), ("second", -1), ("results", 3), ("results", 7)],
        *[("roots", 9), ("roots", -51), ("roots", 1), ("targets", 3), ("features", 3)],
        *[("children", 0), ("children", -51), ("children", 9), ("thresholds", np.nan)],
    ],
)
def test_a_plan_that_would_leave_its_memory_is_refused(name, value):
    plan = forest([9])
    (step,) = plan.steps
    getattr(step if hasattr(step, name) else step.trees, name).flat[0] = value
    with pytest.raises(ValueError, match="do not fit"):
        replace(plan)


@pytest.mark.parametrize("name", ["first", "second", "results", "weights"])
def test_a_step_whose_arrays_differ_in_size_is_refused(name):
    plan = one_step("matrix", 3, [[0, 1]], 2, weights=np.ones((2, 2), np.float32))
    (step,) = plan.steps
    with pytest.raises(ValueError, match="do not fit"):
        replace(plan, steps=(replace(step, **{name: getattr(step, name)[:, :1]}),))


def test_a_plan_is_stored_whole_and_a_later_version_is_refused(tmp_path):
    plan, path = forest([5, 200], width=3), tmp_path / "plan.npz"
    pixels = NORMAL[:300].reshape(-1, 3).astype(np.float32)
    save_pixel_plan(plan, path)
    np.testing.assert_array_equal(oracle(load_pixel_plan(path), pixels), oracle(plan, pixels))
    np.savez(path, plan='{"version": 2}')
    with pytest.raises(SwathError, match="version 2"):
        load_pixel_plan(path)
