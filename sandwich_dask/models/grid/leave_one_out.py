"""Exact leave-one-out cross-validation. Each step of the search reads the data again."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.blocks import Blocks
from sandwich_dask.engine.graph.chunked import as_dask
from sandwich_dask.engine.graph.windows import Region
from sandwich_dask.engine.passes.reconstruct import reconstruct
from sandwich_dask.engine.passes.rotate import part_of, rotate_back
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.selection.lam import log_lam_range
from sandwich_dask.models.grid.noise import left_to_criterion
from sandwich_dask.models.grid.problem import Problem


def cross_validate(problem: Problem, core: Any, start: FloatArray) -> FloatArray:
    """The ``lam``, (*slices, d), that minimises leave-one-out error, searching from ``start``."""
    from scipy.optimize import minimize

    ranges = np.array([log_lam_range(axis.spectrum.eigenvalues) for axis in problem.grid.axes])
    free = np.isnan(problem.fixed_lam) & (ranges[:, 0] < ranges[:, 1])
    free &= left_to_criterion(problem)[..., None]
    lam = start.copy()
    if not free.any():
        return lam

    def objective(point: FloatArray) -> tuple[float, FloatArray]:
        lam[free] = np.exp(point)
        sums = _sums(problem, core, lam)
        error = sums[..., :1] + 1e-300
        # The slices are independent, so one search over their sum serves them all.
        return float(np.log(error).sum()), (sums[..., 1:] / error)[free]

    bounds = np.broadcast_to(ranges, (*lam.shape, 2))[free]
    stop = {"maxfun": 60, "ftol": 1e-11, "gtol": 1e-7}
    best = minimize(
        objective, np.log(start[free]), jac=True, bounds=bounds, method="L-BFGS-B", options=stop
    )
    lam[free] = np.exp(best.x)
    return lam


def _sums(problem: Problem, core: Any, lam: FloatArray) -> FloatArray:
    """(*slices, 1 + d): the sum of squared deleted residuals, and its gradient in log ``lam``."""
    grid, layout = problem.grid, problem.layout
    chunks = grid.chunks and layout.task_chunks
    shrinkages = grid.shrinkages(lam)
    factors = [shrinkages, *({**shrinkages, k: w * (w - 1)} for k, w in shrinkages.items())]
    surfaces = [
        reconstruct(rotate_back(core, grid.rotations, f, layout, float), grid.bands, chunks, float)
        for f in factors
    ]
    leverages, slopes = [], []
    for i, (k, axis) in enumerate(zip(grid.positions, grid.axes, strict=True)):
        w = axis.spectrum.shrinkage(lam[..., i])
        leverages.append(grid.spread(axis.spectrum.diagonal(axis.band, w), k))
        slopes.append(
            grid.spread(axis.spectrum.diagonal(axis.band, w * (w - 1)), k) / leverages[-1]
        )
    summed = tuple(k for k in range(len(grid.shape)) if k not in grid.per)
    function = functools.partial(_chunk_sums, leverages, slopes, summed)
    data = problem.array if chunks is None else as_dask(problem.array, chunks)
    sums = Blocks(grid.shape, chunks).total(
        function, data, *surfaces, axes=summed, count=len(surfaces)
    )
    return np.moveaxis(sums.reshape(len(surfaces), *grid.slices), 0, -1)


def _chunk_sums(
    leverages: Sequence[FloatArray],
    slopes: Sequence[FloatArray],
    summed: tuple[int, ...],
    region: Region,
    data: AnyArray,
    fitted: FloatArray,
    *changes: FloatArray,
) -> FloatArray:
    leverage = functools.reduce(np.multiply, (part_of(h, region) for h in leverages))
    rest = np.maximum(1 - leverage, 1e-12)
    deleted = (np.asarray(data) - fitted) / rest
    sums = [(deleted**2).sum(summed, keepdims=True)]
    for slope, change in zip(slopes, changes, strict=True):
        moved = (deleted * leverage * part_of(slope, region) - change) / rest
        sums.append(2 * (deleted * moved).sum(summed, keepdims=True))
    return np.stack(sums)
