"""The kernels: symmetric densities, on the scale where the bandwidth is one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sandwich_dask.maths.linalg.band import FloatArray


@dataclass(frozen=True)
class Kernel:
    name: str
    density: Callable[[FloatArray], FloatArray]  # valid within the reach
    integral: Callable[[FloatArray], FloatArray]  # of the density from zero, within the reach
    variance: float
    roughness: float  # the integral of the squared density
    reach: float = 1.0  # the half-width of the support
    # Neighbours have a weight worth counting once the bandwidth passes this many spacings.
    narrowest: float = 1.0


def _bump(height: float, p: int, q: int, u: FloatArray) -> FloatArray:
    return np.asarray(height * (1 - np.abs(u) ** p) ** q)


def _bump_integral(height: float, p: int, q: int, u: FloatArray) -> FloatArray:
    terms = (math.comb(q, k) * (-(np.abs(u) ** p)) ** k / (p * k + 1) for k in range(q + 1))
    return np.asarray(height * u * sum(terms))


def _gaussian(u: FloatArray) -> FloatArray:
    return np.exp(-0.5 * u * u) / math.sqrt(2 * math.pi)


def _gaussian_integral(u: FloatArray) -> FloatArray:
    from scipy.special import ndtr

    return np.asarray(ndtr(u) - 0.5)


KERNELS = {
    name: Kernel(name, partial(_bump, *form), partial(_bump_integral, *form), variance, roughness)
    for name, form, variance, roughness in (
        ("epanechnikov", (3 / 4, 2, 1), 1 / 5, 3 / 5),
        ("biweight", (15 / 16, 2, 2), 1 / 7, 5 / 7),
        ("triangular", (1, 1, 1), 1 / 6, 2 / 3),
        ("uniform", (1 / 2, 1, 0), 1 / 3, 1 / 2),
    )
}
# A cut at six sd would still show, at 1e-4, in the derivatives of a local cubic.
KERNELS["gaussian"] = Kernel(
    "gaussian", _gaussian, _gaussian_integral, 1, 0.5 / math.pi**0.5, reach=8, narrowest=0.3
)
