"""Every kernel for the distances gives what the definition does."""

import numpy as np
import pytest

from swath.cpp_ext.ingest.distances import Distances
from swath.cpp_ext.ingest.native import native_kernels


@pytest.mark.parametrize("dtype", ["uint8", "int8", "float32"])
@pytest.mark.parametrize(
    ("count", "bands", "rows", "centres"), [(1, 1, 1, 1), (37, 51, 51, 24), (64, 9, 4, 7)]
)
def test_the_kernels_agree_with_the_definition_and_with_each_other(
    dtype, count, bands, rows, centres
):
    random = np.random.default_rng(0)
    pixels = random.integers(-128, 128, (count, bands)).astype(dtype)
    middle, places = random.normal(30, 9, bands), random.normal(0, 30, (centres, rows))
    whitening = np.tril(random.normal(0, 0.1, (rows, bands)), bands - rows)
    apart = ((pixels - middle) @ whitening.T)[:, None] - places
    kernels = "numpy", *native_kernels()
    found = [Distances(middle, whitening, places, pixels.dtype, each)(pixels) for each in kernels]
    for each in found:
        np.testing.assert_allclose(each, np.square(apart).sum(2).min(1), rtol=1e-4)
    assert all(np.array_equal(each, found[-1]) for each in found[1:])


def test_pixels_of_another_shape_or_type_are_refused():
    distances = Distances(np.zeros(3), np.eye(3), np.ones((1, 3)), np.dtype("u1"))
    for pixels in np.zeros((2, 4), "u1"), np.zeros((2, 3), "f4"):
        with pytest.raises(ValueError, match="expected"):
            distances(pixels)
