"""Choosing a kernel smoother's bandwidths from the data."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.layout import setting
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.errors import InputError, SandwichWarning, UndersmoothingWarning, warn
from sandwich_dask.maths.kernel import bandwidth
from sandwich_dask.maths.kernel.weights import LOCAL_POLYNOMIAL, covariances, leverages
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.models.kernel import problem as kernel_problem
from sandwich_dask.models.kernel.problem import PIECEWISE, PLUG_IN, KernelProblem, check_size
from sandwich_dask.models.kernel.sums import Residuals, Smoothers, curvature, residuals

# Past this many cells over the smoothed axes, the search keeps a support to an eighth of them,
# or one task could come to hold the whole array.
_LARGE_CELLS = 2**24
# Every bandwidth is tried whose supports, over all the cells, hold fewer samples than this.
_CHEAP_PRODUCTS = 2**22
# Residuals below this share of the data are rounding, and must not steer the choice.
_ROUNDING = 1e-14
# GCV and CV are level while supports hold three samples. This lets the narrowest win such a tie,
# and not whichever the rounding of some chunking favours.
_TILT = 1e-7
_BARELY_SMOOTHED = 0.9


def solve_kernel(problem: KernelProblem) -> tuple[Smoothers, Residuals]:
    """Read the data now, and give each axis's smoother."""
    data = problem.sorted_data()
    if not problem.free:
        return problem.smoothers, residuals(data, [problem.smoothers])[0]
    small = data.size <= 4 * setting("task-cells")
    if problem.chunks is not None and (small or problem.criterion == PIECEWISE):
        data = compute(data, label="fit")[0]
    if problem.criterion in (PIECEWISE, PLUG_IN):
        smoothers = (_piecewise if problem.criterion == PIECEWISE else _plug_in)(problem, data)
        sums = residuals(data, [smoothers])[0]
    else:
        smoothers, sums = _search(problem, data)
    _advise(problem, smoothers)
    return smoothers, sums


def _search(problem: KernelProblem, data: Any) -> tuple[Smoothers, Residuals]:
    name, seen = problem.criterion, dict[tuple[float, ...], Residuals]()

    def scores(points: FloatArray) -> FloatArray:
        keys = [tuple(point) for point in points]
        if new := list(dict.fromkeys(key for key in keys if key not in seen)):
            sums = residuals(data, _candidates(problem, np.array(new)), press=name == "cv")
            seen.update(zip(new, sums, strict=True))
        values = np.array([_score(name, seen[key], data.size) for key in keys])
        return np.asarray(values + _TILT * np.log(points).sum(axis=1))

    low, high = _ranges(problem)
    widths = (problem.smoothers[k].at(h).width() for k, h in zip(problem.free, low, strict=True))
    best = bandwidth.scan(scores, low, high, _CHEAP_PRODUCTS / (data.size * max(widths)))
    if best is None:
        raise _too_few(problem)
    return _candidates(problem, best[None])[0], seen[tuple(best)]


def _score(name: str, sums: Residuals, cells: int) -> float:
    if name == "cv":
        return math.log(sums.press + _floor(sums.squares))
    return float(Criterion(name).log_score(sums.rss + _floor(sums.squares), sums.edf, cells))


def _floor(squares: float) -> float:
    return _ROUNDING**2 * squares + 1e-300


def _plug_in(problem: KernelProblem, data: Any) -> Smoothers:
    """Put a local cubic's noise and curvature into the asymptotic mean squared error."""
    free = {k: problem.smoothers[k] for k in problem.free}
    cubics = {k: replace(s, method=LOCAL_POLYNOMIAL, degree=3) for k, s in free.items()}
    for k, cubic in cubics.items():
        check_size(cubic.at(bandwidth.bandwidth_range(cubic)[0]), problem.dimensions.label(k))
    posed = replace(problem, smoothers={**problem.smoothers, **cubics}, criterion="aicc")
    pilot, sums = _search(posed, data)
    variance = noise_variance(sums, data.size)
    products, noise = curvature(data, pilot, problem.free)
    moments = np.array([smoother.kernel.variance / 2 for smoother in free.values()])
    # Opposite curvatures cancel only to first order, so they earn no greater bandwidth.
    bias = np.maximum(products - variance * noise, 0) * np.outer(moments, moments)
    for k, smoother in problem.smoothers.items():
        if k in free:
            variance *= smoother.kernel.roughness * smoother.samples.span / len(smoother.samples)
        else:
            band = smoother.band()
            variance *= float(covariances(band, band).mean())
    low, high = _ranges(problem)
    # Beyond this the formula promises less variance than the mean of the whole axis has.
    valid = [smoother.kernel.roughness * smoother.samples.span for smoother in free.values()]
    best = bandwidth.least_asymptotic_error(bias, variance, low, np.clip(valid, low, high))
    return _candidates(problem, best[None])[0]


def _piecewise(problem: KernelProblem, data: Any) -> Smoothers:
    smoother, y = problem.smoothers[0], np.asarray(data, np.float64)
    y = y / (np.abs(y).max() or 1)
    rungs = bandwidth.ladder(*_ranges(problem), math.log(2) / 4)[:, 0]
    squares, diagonals = np.empty((2, len(rungs), len(y)))
    for i, h in enumerate(rungs):
        band = smoother.at(h).band()
        squares[i], diagonals[i] = (y - band.times(y)) ** 2 + _floor(1), leverages(band)
    if diagonals.sum(axis=1).min() >= len(y) - 2 - 1e-9 * len(y):
        raise _too_few(problem)
    places = np.flatnonzero(np.diff(smoother.samples.rank)) + 1
    return {0: smoother.at(rungs[bandwidth.partition(squares, diagonals, places)])}


def noise_variance(sums: Residuals, cells: int) -> float:
    """RSS over its expectation for unit noise, ``trace((I - S)'(I - S))``; NaN if that is nil."""
    spare = cells - 2 * sums.edf + sums.variance
    return sums.rss / spare if spare > 1e-12 * cells else math.nan


def _candidates(problem: KernelProblem, points: FloatArray) -> list[Smoothers]:
    """Equal bandwidths get the very same smoother, so that its work can be shared."""
    made = {
        k: {h: problem.smoothers[k].at(float(h)) for h in column}
        for k, column in zip(problem.free, points.T, strict=True)
    }
    return [
        {**problem.smoothers, **{k: made[k][h] for k, h in zip(problem.free, point, strict=True)}}
        for point in points
    ]


def _ranges(problem: KernelProblem) -> tuple[FloatArray, FloatArray]:
    """The least and the greatest bandwidth to try along each free axis."""
    ranges = [bandwidth.bandwidth_range(problem.smoothers[k]) for k in problem.free]
    low, high = np.transpose(ranges)
    return low, np.clip(list(_limits(problem).values()), low, high)


def _limits(problem: KernelProblem) -> Mapping[int, float]:
    """The widest bandwidths that the search can afford."""
    lengths = {k: len(smoother.samples) for k, smoother in problem.smoothers.items()}
    cells, limits = math.prod(lengths.values()), {}
    most = cells if cells <= _LARGE_CELLS else round((_LARGE_CELLS / 8) ** (1 / len(lengths)))
    for k in problem.free:
        width = min(most, kernel_problem.MOST_WEIGHTS // lengths[k])
        limits[k] = bandwidth.widest_bandwidth(problem.smoothers[k], width)
    return limits


def _too_few(problem: KernelProblem) -> InputError:
    return InputError(
        f"An array of shape {problem.dimensions.shape} has too few points to choose a bandwidth "
        "by this criterion: every candidate nearly interpolates. Give bandwidth, or a lower degree."
    )


def _advise(problem: KernelProblem, smoothers: Smoothers) -> None:
    for k, limit in _limits(problem).items():
        if np.min(smoothers[k].bandwidth) >= limit * (1 - 1e-9):
            warn(
                f"The search along {problem.dimensions.label(k)} stopped at bandwidth "
                f"{np.max(smoothers[k].bandwidth):.6g}, the widest that an array of this size "
                "allows. More smoothing may be better: use smooth, which has no such limit.",
                SandwichWarning,
            )
    kept = [leverages(smoothers[k].band()).mean() for k in problem.free]
    if math.prod(kept) > _BARELY_SMOOTHED ** len(kept):
        warn(
            f"criterion {problem.criterion!r} chose almost no smoothing. That is usual when the "
            "noise is correlated, or there is none. To set the amount yourself, give bandwidth.",
            UndersmoothingWarning,
        )
