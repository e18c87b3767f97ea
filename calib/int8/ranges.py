"""INT8 constants fitted to data: activation scales, and weights rounded to suit their inputs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_DAMPING = 0.01  # of the mean variance: guards against fitting the calibration sample's noise
_BLOCK = 64


@dataclass(frozen=True, eq=False)
class Moments:
    """Mean and covariance of the patches that a convolution reads."""

    mean: NDArray[Any]
    covariance: NDArray[Any]

    @staticmethod
    def of(patches: NDArray[Any]) -> "Moments":
        mean = patches.mean(0, dtype=np.float64).astype(np.float32)
        centred = patches - mean
        return Moments(mean, centred.T @ centred / len(patches))


def affine_uint8(low: float, high: float) -> tuple[np.float32, int]:
    """Return the scale and zero point that cover `low..high` and hold zero exactly."""
    low = min(low, 0.0)
    high = max(high, 0.0)
    # A tensor that stayed at zero says nothing of its range, and a minute scale would overflow.
    scale = np.float32((high - low if high - low > 1e-12 else 1.0) / 255)
    return scale, int(np.clip(round(-low / float(scale)), 0, 255))


def round_weights(
    weight: NDArray[Any], bias: NDArray[Any], limit: int, moments: Moments | None
) -> tuple[NDArray[np.int8], NDArray[np.float32], NDArray[np.float32]]:
    """Round to integers within ±`limit`; return them, a scale per output channel and a new bias.

    Neighbouring bands and pixels are nearly collinear, so given `moments`, each weight's rounding
    error is passed on to the weights not yet rounded, and what is left on average goes into the
    bias (the method of Frantar et al., "GPTQ", 2023).
    """
    flat = weight.reshape(len(weight), -1).astype(np.float64)
    peak = np.abs(flat).max(1)
    scale = np.where(peak > 1e-20, peak / limit, 1.0).astype(np.float32)
    exact = flat / scale[:, None]
    if moments is None:
        rounded = np.rint(exact)
    else:
        rounded = _round_with_feedback(exact, moments.covariance, limit)
        bias = bias + (exact - rounded) @ moments.mean * scale
    return rounded.astype(np.int8).reshape(weight.shape), scale, bias.astype(np.float32)


def _round_with_feedback(exact: NDArray[Any], covariance: NDArray[Any], limit: int) -> NDArray[Any]:
    size = len(covariance)
    damped = covariance.astype(np.float64)
    damped[np.diag_indices(size)] += _DAMPING * np.trace(damped) / size + 1e-30
    # With covariance = U D U' and U unit upper triangular, column k of U says how much of each
    # earlier error weight k should absorb.
    upper = np.linalg.cholesky(damped[::-1, ::-1])[::-1, ::-1]
    feedback = np.ascontiguousarray((upper / np.diag(upper)).T)
    error = np.zeros((size, len(exact)))
    for start in range(0, size, _BLOCK):
        stop = min(start + _BLOCK, size)
        targets = exact.T[start:stop] + feedback[start:stop, :start] @ error[:start]
        for k in range(start, stop):
            target = targets[k - start] + feedback[k, start:k] @ error[start:k]
            error[k] = exact[:, k] - np.clip(np.rint(target), -limit, limit)
    rounded: NDArray[Any] = np.rint(exact - error.T)
    return rounded
