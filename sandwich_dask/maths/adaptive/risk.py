"""What Stein's unbiased risk needs of the adaptive filter (Ramani, Blu and Unser, 2008)."""

import numpy as np

from sandwich_dask.maths.adaptive.filter import Adaptive
from sandwich_dask.maths.linalg.band import AnyArray
from sandwich_dask.maths.linalg.transform import along
from sandwich_dask.maths.noise.record import CORRELATED, Noise

_NUDGE = 0.1  # of the noise


def tried(pieces: AnyArray, noise: Noise) -> tuple[AnyArray, AnyArray]:
    """The results for ``pieces`` (count, *piece), and their covariances with the cells.

    The second comes from one random nudge, so only its sums mean anything.
    """
    shape, level = pieces.shape[1:], float(np.median(pieces[np.isfinite(pieces)][::17]))
    adaptive = Adaptive(shape, (False,) * len(shape), noise.kind == CORRELATED)
    whole = [slice(0, n) for n in shape]
    result = adaptive(pieces, whole, whole, noise, level)
    nudge: AnyArray = np.random.default_rng(0).standard_normal(pieces.shape, "f4")
    for k, (n, lags) in enumerate(zip(shape, noise.autocorrelation, strict=True), 1):
        if len(lags) > 1:
            covariance = np.pad(lags, (0, n))[np.abs(np.subtract.outer(range(n), range(n)))]
            powers, vectors = np.linalg.eigh(covariance)
            nudge = along(vectors * np.sqrt(np.maximum(powers, 0)), nudge, k)
    nudge = nudge * np.sqrt(noise.variance(result))
    moved = adaptive(pieces + _NUDGE * nudge, whole, whole, noise, level)
    return result, nudge * (moved - result) / _NUDGE
