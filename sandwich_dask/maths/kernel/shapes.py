"""The kernels: symmetric densities, on the scale where the bandwidth is one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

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
    closed: bool = False  # whether a sample on the support's edge has weight
    # Neighbours have a weight worth counting once the bandwidth passes this many spacings.
    narrowest: float = 1.0


def _epanechnikov(u: FloatArray) -> FloatArray:
    return 0.75 * (1 - u * u)


def _epanechnikov_integral(u: FloatArray) -> FloatArray:
    return u * (3 - u * u) / 4


def _biweight(u: FloatArray) -> FloatArray:
    return 15 / 16 * (1 - u * u) ** 2


def _biweight_integral(u: FloatArray) -> FloatArray:
    return u * (15 - u * u * (10 - 3 * u * u)) / 16


def _triangular(u: FloatArray) -> FloatArray:
    return 1 - np.abs(u)


def _triangular_integral(u: FloatArray) -> FloatArray:
    return u * (1 - np.abs(u) / 2)


def _uniform(u: FloatArray) -> FloatArray:
    return np.full_like(u, 0.5)


def _uniform_integral(u: FloatArray) -> FloatArray:
    return u / 2


def _gaussian(u: FloatArray) -> FloatArray:
    return np.exp(-0.5 * u * u) / math.sqrt(2 * math.pi)


def _gaussian_integral(u: FloatArray) -> FloatArray:
    from scipy.special import ndtr

    return np.asarray(ndtr(u) - 0.5)


KERNELS = {
    kernel.name: kernel
    for kernel in (
        Kernel("epanechnikov", _epanechnikov, _epanechnikov_integral, 1 / 5, 3 / 5),
        Kernel("biweight", _biweight, _biweight_integral, 1 / 7, 5 / 7),
        Kernel("triangular", _triangular, _triangular_integral, 1 / 6, 2 / 3),
        Kernel("uniform", _uniform, _uniform_integral, 1 / 3, 1 / 2, closed=True),
        # A cut at six sd would still show, at 1e-4, in the derivatives of a local cubic.
        Kernel(
            "gaussian", _gaussian, _gaussian_integral, 1, 0.5 / math.pi**0.5, reach=8, narrowest=0.3
        ),
    )
}
