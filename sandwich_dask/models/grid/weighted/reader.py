"""Reading the data of a weighted fit, together with its mask and weights."""

import functools
import math
from typing import Any

import dask.array as da
import numpy as np

from sandwich_dask.engine.graph.chunked import as_dask, chunks_of, normalised
from sandwich_dask.engine.graph.layout import Layout
from sandwich_dask.engine.passes.reconstruct import reconstruct
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.engine.weighted import bisquare, holes
from sandwich_dask.engine.weighted.observed import Observed, cells_of, observe, weigh_cells
from sandwich_dask.engine.weighted.products import gathered
from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.models.grid.problem import Problem

_TASK_BYTES = 2**24


class Reader:
    """Holds a small array in memory from the start, and reads a large one in chunks each time."""

    def __init__(self, problem: Problem) -> None:
        grid = self._grid = problem.grid
        self.small, self._has_holes = problem.small, False
        self._weigh = functools.partial(weigh_cells, problem.mask is not None)
        arrays = [a for a in (problem.array, problem.mask, problem.weights) if a is not None]
        if self.small:
            self.layout = Layout(tuple((n,) for n in grid.shape), grid.bands)
            arrays = [a if (c := chunks_of(a)) is None else as_dask(a, c) for a in arrays]
            if not all(isinstance(a, np.ndarray) for a in arrays):
                arrays = list(compute(*arrays, label="fit"))
            self._arrays = [arrays[0], *(_spread(a, grid.shape) for a in arrays[1:])]
            return
        self.layout = problem.layout
        if grid.chunks is None:
            chunks = da.core.normalize_chunks("auto", grid.shape, _TASK_BYTES, np.dtype(float))
            self.layout = Layout(normalised(chunks, grid.shape, float), grid.bands)
        self._arrays = [_in_chunks(a, self.layout.task_chunks) for a in arrays]

    def observe(self) -> Observed:
        observed = observe(self.layout, self._weigh, *self._arrays)
        if not observed.cells.any():
            raise InputError(
                "Every cell is missing: NaN, infinite, masked or of zero weight. Check the data, "
                "and that the mask is True for the cells to use."
            )
        self._has_holes = bool(observed.cells.sum() < math.prod(self._grid.shape))
        return observed

    def noise_scale(self, coefficients: Any, guess: FloatArray) -> FloatArray:
        cells, fitted = cells_of(self.layout, not self.small), self._fitted(coefficients)
        return bisquare.noise_scale(
            cells, self._weigh, guess, self._grid.per, fitted, *self._arrays
        )

    def observe_robustly(self, coefficients: Any, scale: FloatArray) -> Observed:
        weigh = functools.partial(bisquare.reweigh, self._weigh, scale)
        return observe(self.layout, weigh, self._fitted(coefficients), *self._arrays)

    def packed(self, observed: Observed) -> Any:
        """The holes as one packed array, or None if ``observe`` found none."""
        if not self._has_holes:
            return None
        if self.small:
            return observed.holes
        return self.as_given(holes.joined_bits(observed.holes, self.layout.task_chunks))

    def as_given(self, array: Any) -> Any:
        """In memory, if the input was."""
        if self._grid.chunks is not None or isinstance(array, np.ndarray):
            return array
        return gathered(array)

    def _fitted(self, coefficients: Any) -> Any:
        chunks = None if self.small else self.layout.task_chunks
        return reconstruct(coefficients, self._grid.bands, chunks, coefficients.dtype)


def _spread(array: Any, shape: tuple[int, ...]) -> Any:
    return np.broadcast_to(np.ma.filled(array, 0), shape)


def _in_chunks(array: Any, chunks: tuple[tuple[int, ...], ...]) -> Any:
    """Broadcast, and cut into ``chunks``."""
    shape = tuple(map(sum, chunks))
    own = tuple(
        c if n == sum(c) else (1,) for n, c in zip(array.shape[::-1], chunks[::-1], strict=False)
    )
    lazy = as_dask(array, own[::-1])
    if lazy.shape == shape:
        return lazy
    return da.broadcast_to(da.ma.filled(lazy, 0), shape, chunks)
