"""Reading the data of a weighted fit, together with its mask and weights."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np

from sandwich_dask.engine.graph.chunked import as_dask, broadcast, chunks_of, normalised
from sandwich_dask.engine.graph.layout import Layout
from sandwich_dask.engine.graph.windows import Region
from sandwich_dask.engine.passes.reconstruct import reconstruct
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.engine.weighted import bisquare, holes
from sandwich_dask.engine.weighted.bins import binned
from sandwich_dask.engine.weighted.observed import (
    Observed,
    cells_of,
    for_errors,
    observe,
    weigh_cells,
)
from sandwich_dask.engine.weighted.plan import LEAST_CELLS, suits_cells
from sandwich_dask.engine.weighted.products import computed, gathered
from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.models.grid.problem import ALL_MISSING, Problem
from sandwich_dask.models.grid.weighted.cellwise import CellSolver
from sandwich_dask.models.grid.weighted.solver import CoreSolver, Solver

_TASK_BYTES = 2**24


class Reader:
    """Holds a small array in memory from the start, and reads a large one in chunks each time."""

    def __init__(self, problem: Problem) -> None:
        grid = self._grid = problem.grid
        self.cellwise, self.has_holes = suits_cells(problem.layout), False
        self.cellwise &= math.prod(grid.shape) >= LEAST_CELLS // 16 * math.prod(grid.slices)
        self.cellwise &= all(axis.penalty_order <= 2 for axis in grid.axes)
        self.small = problem.small or self.cellwise
        self._has_weights = problem.weights is not None or problem.options.robust
        self._weigh = functools.partial(weigh_cells, problem.mask is not None)
        arrays = [a for a in (problem.array, problem.mask, problem.weights) if a is not None]
        if self.small:
            self.layout = Layout(tuple((n,) for n in grid.shape), grid.bands)
            arrays = [a if (c := chunks_of(a)) is None else as_dask(a, c) for a in arrays]
            if not all(isinstance(a, np.ndarray) for a in arrays):
                arrays = list(compute(*arrays, label="fit"))
            self._arrays = [arrays[0], *(_spread(a, grid.shape) for a in arrays[1:])]
            if self.cellwise and problem.weights is not None:
                self.cellwise = _are_even(np.ma.filled(arrays[-1], 0))
                self.small = problem.small or self.cellwise
            if self.small:
                return
        self.layout = problem.layout
        if grid.chunks is None:
            chunks = da.core.normalize_chunks("auto", grid.shape, _TASK_BYTES, np.dtype(float))
            self.layout = Layout(normalised(chunks, grid.shape, float), grid.bands)
        tasks = self.layout.task_chunks
        self._arrays = [as_dask(broadcast(a, tasks), tasks) for a in arrays]

    def observe(self) -> Observed:
        observed = observe(self.layout, self._weigh, *self._arrays, project=not self.cellwise)
        if not observed.cells.any():
            raise InputError(ALL_MISSING)
        self.has_holes = bool(observed.cells.sum() < math.prod(self._grid.shape))
        return observed

    def noise_scale(self, coefficients: Any, guess: FloatArray) -> FloatArray:
        cells, fitted = cells_of(self.layout, not self.small), self._fitted(coefficients)
        return bisquare.noise_scale(
            cells, self._weigh, guess, self._grid.per, fitted, *self._arrays
        )

    def observe_robustly(self, coefficients: Any, scale: FloatArray) -> Observed:
        weigh = functools.partial(bisquare.reweigh, self._weigh, scale)
        fitted = self._fitted(coefficients)
        return observe(self.layout, weigh, fitted, *self._arrays, project=not self.cellwise)

    def solver(self, observed: Observed, single: bool) -> Solver:
        if self.cellwise:
            return CellSolver(self._grid, observed, single)
        return CoreSolver(self._grid, self.layout, observed, single)

    def packed(self, observed: Observed) -> Any:
        """The holes as one packed array, or None if ``observe`` found none."""
        if not self.has_holes:
            return None
        if self.small:
            return observed.holes
        return self.as_given(holes.joined_bits(observed.holes, self.layout.task_chunks))

    def weights(self, observed: Observed, counts: Mapping[int, int]) -> Any:
        """Those that the error bars need: of a large array, their means in so many bins."""
        function = functools.partial(_kept_weights, holes.packed_axis(self._grid.shape))
        dtype = np.float32 if self._has_weights else bool
        cells = cells_of(self.layout, not self.small)
        weights = cells.map("weights", function, observed.holes, observed.values, dtype=dtype)
        means = binned(weights, counts)
        return self.as_given(weights if means is weights else computed(means))

    def as_given(self, array: Any) -> Any:
        """In memory, if the input was."""
        if self._grid.chunks is not None or isinstance(array, np.ndarray):
            return array
        return gathered(array)

    def _fitted(self, coefficients: Any) -> Any:
        chunks = None if self.small else self.layout.task_chunks
        return reconstruct(coefficients, self._grid.bands, chunks, coefficients.dtype)


def _are_even(weights: AnyArray) -> bool:
    """A few cells of far greater weight than the rest would slow the solver on cells."""
    weights = weights[np.isfinite(weights) & (weights > 0)]
    return bool(weights.size and weights.max() < 10 * weights.mean())


def _kept_weights(axis: int, region: Region, packed: AnyArray, values: Any) -> AnyArray:
    values = np.asarray(values)
    return for_errors(holes.unpack(~packed, region, axis), values if values.size else None)


def _spread(array: Any, shape: tuple[int, ...]) -> Any:
    return np.broadcast_to(np.ma.filled(array, 0), shape)
