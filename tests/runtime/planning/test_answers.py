"""How a backend's answer is judged, and the made-up samples that it is asked about."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.model.folder import Continuous, Graph, Model
from swath.formats.normalisation import Normalisation
from swath.runtime.backends import Choice
from swath.runtime.planning.checks import answers, flight_answers
from swath.runtime.planning.checks.answers import UNSURE, fault_in
from swath.runtime.planning.flight_shape import FlightShape

STREAM = Graph("stream.onnx", "continuous", "fp32", "any")
ROWS, COLUMNS = np.indices((50, 400))
STRIPES = (ROWS % 4).astype(np.uint8)


def model_of(normalisation=None, tile=10, **more):
    normalisation = normalisation or Normalisation(mean=(0.0,) * 3, std=(1.0,) * 3)
    return Model(Path("m"), "net", 3, None, normalisation, tuple("abc"), tile, (STREAM,), **more)


def judged(wrong, wanted=STRIPES, precision="int8", slack=1):
    got = np.where(wrong, 9, wanted % UNSURE)
    return fault_in({"classes": got}, {"classes": wanted}, precision, slack)


def scattered(count):
    return np.random.default_rng(0).permutation(STRIPES.size).reshape(STRIPES.shape) < count


@pytest.mark.parametrize(
    ("precision", "slack", "allowed", "right"),
    [("fp32", 1, 100, "99.5%"), ("fp16", 1, 400, "98.0%"), ("int8", 6, 3600, "82.0%")],
)
def test_each_precision_may_change_its_share_of_the_pixels(precision, slack, allowed, right):
    assert judged(scattered(allowed - 1), STRIPES, precision, slack) is None
    fault = judged(scattered(allowed + 1), STRIPES, precision, slack)
    assert fault == f"gives the right class to only {right} of the pixels"


def test_near_ties_are_not_held_against_a_backend():
    assert judged(COLUMNS < 200, np.where(COLUMNS < 200, UNSURE, STRIPES)) is None


@pytest.mark.parametrize(("size", "lost", "found"), [(24, 13, 1), (24, 12, 0), (23, 23, 0)])
def test_a_class_of_some_size_must_keep_half_its_pixels(size, lost, found):
    wanted = np.where(scattered(size), 7, STRIPES)
    assert judged(scattered(lost), wanted) == [None, "loses most of the pixels of output 7"][found]
    assert judged(scattered(lost), wanted, slack=2) is None


@pytest.mark.parametrize(
    ("sure", "lost", "found"), [(50, 26, 1), (50, 25, 0), (3, 3, 1), (2, 2, 0)]
)
def test_a_block_of_columns_must_be_mostly_right(sure, lost, found):
    block = (COLUMNS >= 40) & (COLUMNS < 48)
    fault = judged(block & (lost > ROWS), np.where(block & (sure <= ROWS), UNSURE, STRIPES))
    assert fault == [None, "gives most pixels the wrong class from column 40"][found]


def test_an_answer_of_another_shape_is_a_fault():
    fault = fault_in({"classes": STRIPES[1:]}, {"classes": STRIPES}, "fp32")
    assert fault == "gives classes of shape (49, 400) where (50, 400) is right"


@pytest.mark.parametrize(
    ("shape", "columns", "error", "slack", "fault"),
    [
        ((400,), 400, 0.29, 3, None),
        ((400,), 400, 0.31, 3, "maps stage that are off by 31%"),
        ((400,), 8, 0.5, 1, None),
        ((5, 400), 400, 0.11, 1, "maps that are off by 11%"),
        ((5, 400), 8, 0.19, 1, None),
        ((5, 400), 8, 0.21, 1, "maps that are off by 21% in some columns"),
        ((5, 400), 1, np.nan, 1, "maps that are off by nan%"),
    ],
)
def test_numbers_are_judged_as_a_whole_and_by_columns(shape, columns, error, slack, fault):
    wanted = np.full(shape, -7.0)
    got = wanted.copy()
    got[..., :columns] *= 1 + error
    found = fault_in({"maps": got}, {"maps": wanted}, "fp16", slack)
    assert found == (fault and f"gives numbers in its {fault}")


def test_the_closest_calls_of_each_class_and_of_all_are_unsure():
    # Class 0 wins 144 pixels by 17 to 160, and class 2 the other 16 by 1 to 16.
    margins = np.arange(1.0, 161)
    second = np.where(margins > 16, -3 * margins, 5 * margins)
    winners = np.where(margins > 16, 0, 2)
    logits = np.stack([np.full(160, -900.0), second, np.full(160, -900.0)])
    logits[winners, np.arange(160)] = second + margins
    classes = answers.sure_classes(logits.reshape(3, 8, 20)).ravel()
    assert classes.tolist() == [UNSURE] * 10 + [2] * 6 + [UNSURE] * 36 + [0] * 108


def test_made_up_spectra_are_smooth_squares_that_span_the_range():
    low, high = np.linspace(100, 300, 41), np.linspace(900, 700, 41)
    scene = answers.patches(83, 77, low, high)
    shares = (scene - low) / (high - low)
    assert scene.shape == (83, 77, 41) and 0 <= shares.min() < 0.05 and 0.95 < shares.max() <= 1
    squares = shares[:80, :72].reshape(10, 8, 9, 8, 41)
    assert np.ptp(squares, axis=(1, 3)).min() > 0.04 and np.ptp(squares, axis=(1, 3)).max() < 0.051
    spectra = squares.mean((1, 3)).reshape(-1, 41)
    assert np.abs(np.diff(spectra)).max() < 0.14 and spectra.std(0).min() > 0.15
    assert abs(np.corrcoef(spectra[:, 0], spectra[:, -1])[0, 1]) < 0.3


@pytest.mark.parametrize(
    ("model", "low", "high"),
    [
        (model_of(Normalisation(scale=4096)), [0] * 3, [4096] * 3),
        (model_of(Normalisation(mean=(50, 60, 70), std=(2, 4, 5))), [48, 56, 65], [52, 64, 75]),
        (model_of(calibrated_range=((1, 2, 3), (7, 8, 9))), [1, 2, 3], [7, 8, 9]),
    ],
)
def test_a_sample_keeps_to_the_values_that_the_model_expects(model, low, high):
    np.testing.assert_allclose(answers.value_range(model), [low, high], rtol=1e-6)
    crops = answers.synthetic_crops(model, 3)
    assert crops.shape == (3, 10, 10, 3) and (crops >= low).all() and (crops <= high).all()


class Delayed:
    """A streaming graph whose logits are its three bands, five lines late."""

    def __init__(self, job):
        self.job, self.valid = job, []
        self.queue = np.full((5, job.samples, 3), -1, np.float32)

    def run(self, inputs):
        self.valid.append(int(inputs["valid"].sum()))
        both = np.concatenate([self.queue, inputs["lines"][0]])
        logits, self.queue = both[: self.job.lines].transpose(2, 0, 1)[None], both[-5:]
        return {"logits": logits, "classes": logits.argmax(1).astype(np.uint8)}

    def close(self):
        pass


@pytest.fixture
def streamed():
    runners = []
    choice = Choice("native", STREAM, lambda job: runners.append(Delayed(job)) or runners[-1:])
    crops = np.random.default_rng(0).normal(size=(2, 10, 10, 3)).astype(np.float32)
    model = model_of(continuous=Continuous(delay=5, multiple=8, history=5))
    return SimpleNamespace(arguments=(model, choice, crops), runners=runners, crops=crops)


def test_a_streams_logits_come_without_its_delay_and_its_padding(streamed):
    logits = answers.logits_of(*streamed.arguments)
    assert np.array_equal(logits, np.hstack(streamed.crops).transpose(2, 0, 1))
    (runner,) = streamed.runners
    assert (runner.job.lines, runner.job.samples, runner.valid) == (16, 24, [16, 0])


@pytest.mark.parametrize(("strip", "valid"), [(8, [8, 8, 0]), (24, [24, 24, 0])])
def test_a_flights_check_repeats_the_sample_over_its_width_and_two_strips(streamed, strip, valid):
    shape = FlightShape(45, strip)
    answer = flight_answers.flight_answer(*streamed.arguments, shape)
    repeated = np.tile(np.hstack(streamed.crops).argmax(2), (5, 3))[: 2 * strip, :48]
    assert np.array_equal(answer["classes"], repeated) and streamed.runners[0].valid == valid
    expected = flight_answers.expected_flight_answer(*streamed.arguments, shape)
    assert expected.keys() == {"classes"} and fault_in(answer, expected, "fp32") is None


def test_a_flights_confidence_is_compared_as_the_margin_in_logits_plus_one(streamed):
    streamed.crops[:] = [0.5, 2.5, 0]
    shape = FlightShape(16, 8, with_confidence=True)
    expected = flight_answers.expected_flight_answer(*streamed.arguments, shape)
    np.testing.assert_allclose(expected["confidence"], 3, atol=0.07)


def test_tiles_come_out_side_by_side_with_no_delay_though_the_model_can_stream(streamed):
    def run(inputs):
        return {"logits": inputs["lines"].transpose(0, 3, 1, 2)}

    graph = Graph("tiles.onnx", "tiles", "fp32", "any")
    choice = Choice("native", graph, lambda _: [SimpleNamespace(run=run, close=lambda: None)])
    logits = answers.logits_of(streamed.arguments[0], choice, streamed.crops)
    assert np.array_equal(logits, np.hstack(streamed.crops).transpose(2, 0, 1))


def test_stored_answers_are_for_two_tiles_or_one_window():
    shapes = (flight_answers.sample_shape(model_of(detector=each)) for each in (None, "rules"))
    assert [shape.samples for shape in shapes] == [20, 10]
