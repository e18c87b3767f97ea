"""A real checkpoint in AeroRIT's layout, on Indian Pines."""

import numpy as np
import pytest

from swath.formats.annotations.labels import open_labels
from swath.runtime import run
from swath.runtime.backends import CPU_NAMES

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(shared_data):
    return shared_data / "reference_unetm"


def test_the_reference_checkpoint_keeps_its_accuracy(folder, reference_model, tmp_path):
    expected, truth = (
        np.load(folder / "expected_argmax.npy") + 1,
        open_labels(folder / "test_labels.hdr").values,
    )

    def accuracy(classes):
        return np.mean((classes == truth)[truth > 0])

    def segment(**choices):
        output = tmp_path / "-".join(choices.values())
        run(reference_model, folder / "cube.hdr", output, **choices)
        return open_labels(output).values

    for precision, least in (("fp32", 0.999), ("int8", 0.98)):
        for backend in CPU_NAMES[precision != "int8" :]:
            classes = segment(mode="tiles", precision=precision, backend=backend)
            assert np.mean(classes == expected) >= least
            assert accuracy(classes) >= accuracy(expected) - 0.003
        assert (
            accuracy(segment(mode="continuous", precision=precision)) >= accuracy(expected) - 0.005
        )
    assert reference_model.parity["int8"]["float_layers"] == []
    assert reference_model.default_mode == "continuous"
