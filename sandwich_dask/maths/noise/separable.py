"""From the power at each frequency to one autocorrelation for each axis."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.noise.blocks import bands_of, basis, kron

_LAGS = 32
_ROUNDS = 8
_WORTH = 12  # what a second shape must take off the chi-square


@dataclass(frozen=True, eq=False)
class Measured:
    """The mean square of each coefficient of some blocks, flattened."""

    power: FloatArray
    shape: tuple[int, ...]
    scatter: float  # the relative sd of each value
    rounding: float  # a known part of each value
    spread: float  # power that has been taken out of each value, and adds to its scatter
    texture: FloatArray  # the share by which rougher blocks exceed each value


@dataclass(frozen=True, eq=False)
class Separable:
    variance: float
    autocorrelation: list[FloatArray]
    powers: list[FloatArray]  # of each axis's coefficients, over the variance
    floor: float  # white power beneath it, other than rounding

    @property
    def power(self) -> FloatArray:
        return self.variance * kron(self.powers)


def fit_separable(measured: Measured, with_floor: bool = False, tolerance: float = 0) -> Separable:
    """The product of one spectrum for each axis that lies along the foot of the power.

    Power well below ``tolerance`` hardly counts.
    """
    shape, bands = measured.shape, bands_of(measured.shape)
    design = np.vstack([np.eye(n)[:, k] for n, k in zip(shape, bands.orders, strict=True)]).T
    seen, used = measured.power - measured.rounding, bands.inner | bands.rim
    slight = measured.rounding + measured.spread + 1e-12 * np.abs(seen[bands.inner]).mean()
    floor = max(float(np.quantile(seen[bands.top], 0.25)), 0.0) * with_floor
    slight += tolerance + 5 * floor  # which is only roughly white
    # Signal lies at low frequencies, so those are trusted less.
    doubt = (0.2 / np.maximum(bands.frequency, 0.01)) ** 3 * (len(shape) > 1)
    error = np.sqrt(measured.scatter**2 + 0.05**2 + doubt**2 + (0.6 * measured.texture) ** 2)
    model = np.maximum(seen - floor, 0.03 * slight)
    logs = _solve(design, used * (model / (model + 3 * slight) / error) ** 2, np.log(model))
    for _ in range(_ROUNDS):
        model = np.exp(design @ logs)
        if with_floor:
            floor = max(float(np.median((seen - model)[bands.top])), 0.0)
        excess, gain = (seen - floor - model) / (model + slight), model / (model + slight)
        trust = used / (1 + (np.log1p(np.maximum(excess, 0)) / (2.5 * error)) ** 4)
        weights = trust * (gain / error) ** 2
        logs += np.clip(_solve(design, weights, np.clip(excess, -1, 2) / gain), -1, 1)
    cuts = np.cumsum(shape)[:-1]
    found = list(map(_covariance, np.split(np.exp(logs), cuts), np.split(weights @ design, cuts)))
    lags = [covariance / covariance[0] for covariance in found]
    powers = [np.maximum(_to_powers(n) @ lag, 1e-9) for n, lag in zip(shape, lags, strict=True)]
    return Separable(math.prod(float(covariance[0]) for covariance in found), lags, powers, floor)


def _solve(design: FloatArray, weights: FloatArray, values: FloatArray) -> FloatArray:
    gram = design.T * weights @ design
    ridge = 1e-7 * np.trace(gram) / len(gram) * np.eye(len(gram))
    return np.asarray(np.linalg.solve(gram + ridge, (weights * values) @ design))


def _covariance(profile: FloatArray, weight: FloatArray) -> FloatArray:
    """The mixture of short-range autocorrelations that has this power along one axis."""
    order = np.arange(len(profile))
    powers = _to_powers(len(profile)) @ _shapes().T
    error = np.sqrt(1 / (weight + 1e-12) + 0.02**2 + (0.06 / np.maximum(order, 1)) ** 2)

    def mixed(known: AnyArray) -> FloatArray:
        columns = powers[known, : 1 if known.sum() < 2 else None]
        # The second time against the mixture itself, or values that are low by chance prevail.
        level = profile[known]
        for _ in range(2):
            root = 1 / error[known] / (level + 0.01 * np.median(level[: len(level) // 2 + 1]))
            mixture = _non_negative(columns * root[:, None], profile[known] * root)
            level = columns @ mixture
        return np.pad(mixture, (0, powers.shape[1] - len(mixture)))

    # Whatever is constant along this axis, as anatomy is in time, looks like noise of order 0.
    # So that order counts only where the others foretell it.
    known = (weight > 0) & (order > 0)
    mixture = mixed(known)
    if weight[0] > 0 and np.log(profile[0] / (powers[0] @ mixture)) < 0.1 + 2 * error[0]:
        mixture = mixed(known | (order == 0))
    return np.asarray(mixture @ _shapes())


def _non_negative(matrix: FloatArray, values: FloatArray) -> FloatArray:
    """Non-negative least squares with few columns: one joins only if it explains much.

    ``values`` have unit variance. SciPy's solver would take them all, and is slow to import.
    """
    norms = np.linalg.norm(matrix, axis=0)
    matrix = matrix / norms
    inner = values @ matrix
    best = np.zeros(len(norms))
    # The first column is white noise, which wins unless another is clearly better.
    single = int(np.argmax(inner**2 + 6 * (np.arange(len(norms)) == 0)))
    best[single] = inner[single]
    if len(values) < 4 or values @ values - inner[single] ** 2 < _WORTH:
        return np.asarray(best / norms)
    gram = matrix.T @ matrix
    pairs = (inner[:, None] - gram * inner) / np.maximum(1 - gram**2, 1e-9)
    explained = np.where((pairs > 0) & (pairs.T > 0), pairs * inner[:, None] + pairs.T * inner, 0)
    i, j = np.unravel_index(np.argmax(explained), explained.shape)
    if explained[i, j] > inner[single] ** 2 + _WORTH:
        best[single] = 0
        best[[i, j]] = pairs[i, j], pairs[j, i]
    return np.asarray(best / norms)


@functools.cache
def _shapes() -> FloatArray:
    """(shapes, lags): white, interpolated, blurred, autoregressive and band-limited noise."""
    h = np.arange(_LAGS)
    interpolated = [(h == 0) + r * (h == 1) for r in np.arange(-0.5, 0.51, 0.025) if abs(r) > 0.01]
    kernels = [np.exp(-0.5 * (np.arange(-12, 13) / s) ** 2) for s in np.geomspace(0.45, 3, 60)]
    blurred = [np.correlate(np.pad(k, (0, _LAGS - 1)), k) / (k @ k) for k in kernels]
    autoregressive = [r**h for r in np.arange(-0.7, 0.91, 0.0125) if abs(r) > 0.06]
    # The taper keeps the spectrum positive though the lags are cut short.
    limited = [np.sinc(c * h) * np.exp(-((h / 11) ** 2)) for c in np.arange(0.2, 0.96, 0.025)]
    return np.array([h == 0, *interpolated, *blurred, *autoregressive, *limited], float)


@functools.cache
def _to_powers(length: int) -> FloatArray:
    """(length, lags): from an autocovariance to the variance of each coefficient of a block."""
    sums = np.array([np.correlate(np.pad(row, (0, _LAGS - 1)), row) for row in basis(length)])
    return np.asarray(sums * np.where(np.arange(_LAGS), 2, 1))
