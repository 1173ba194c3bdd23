"""The weighted problem of an array in memory with about a knot a sample, solved on its cells.

There the core is no smaller than the array, and a step on the cells needs no dense rotation.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.windows import whole
from sandwich_dask.engine.weighted import holes
from sandwich_dask.engine.weighted.observed import Observed, weights_at
from sandwich_dask.maths.linalg import probes
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.linalg.transform import rotated_h
from sandwich_dask.maths.weighted.completion import Completion
from sandwich_dask.maths.weighted.modes import Modes
from sandwich_dask.models.grid.result.local import slices_of
from sandwich_dask.models.grid.result.solution import Grid
from sandwich_dask.models.grid.weighted.solver import Imputed, Solver

_RESOLVED = {
    4: 2e-9,
    8: 1e-20,
}  # of the data's squares: below it, the tolerance is lost in rounding


class CellSolver(Solver):
    """Each slice along ``per`` is solved by itself."""

    def __init__(self, grid: Grid, observed: Observed, single: bool) -> None:
        super().__init__(grid, observed, _RESOLVED[4 if single else 8])
        self.single, self._axes = single, grid.positions
        self._modes = {
            k: Modes.of(a.band, a.spectrum, a.period and a.basis.segments)
            for k, a in zip(grid.positions, grid.axes, strict=True)
        }
        everything = whole(observed.data)
        weights = weights_at(
            holes.packed_axis(grid.shape), everything, observed.holes, observed.values
        )
        self._slices = [
            (index, part, Completion(observed.data[part], weights[part], self._modes, single))
            for index, part in slices_of(everything, grid.per)
        ]
        self.observed = dataclasses.replace(observed, data=None)

    def move(self, lam: FloatArray) -> None:
        for index, _, fit in self._slices:
            fit.move(dict(zip(self._axes, lam[index], strict=True)))
        self.lam = lam

    def settle(self, tolerance: Any, most: int, unseen: float = 1e-4) -> None:
        floor, shares = self.pooled(self.floor), np.square(tolerance).reshape(-1)
        for (index, _, fit), share in zip(self._slices, np.resize(shares, floor.size), strict=True):
            fit.settle(lambda cost: share * max(cost, floor[index]), most)  # noqa: B023

    def shortfall(self) -> float:
        floor = self.pooled(self.floor) + 1e-300
        return float(
            np.sqrt(max(fit.error / max(fit.cost, floor[i]) for i, _, fit in self._slices))
        )

    def rss(self) -> FloatArray:
        return self._joined(lambda fit: self._squares(fit, fit.residuals()))

    def imputed(self) -> Imputed:
        core, density, outside = map(
            self._join, zip(*map(self._imputed, self._fits()), strict=True)
        )
        return Imputed(core, density, outside)

    def edf(self, tolerance: float, most: int) -> FloatArray:
        """From one probe: the least cost of fitting random signs estimates ``cells - edf``."""
        found = self.cells.copy()
        for index, _, fit in self._slices:
            cells = float(self.cells[index])
            signs = probes.signs(whole(fit.share))
            fit.take(signs * fit.share if fit.share.dtype == bool else signs / _sd(fit))
            fit.settle(lambda cost: tolerance / 10 * min(cost, abs(cells - cost)), most)  # noqa: B023
            found[index] -= fit.cost
        return found

    def coefficients(self) -> Any:
        found, observed = self._joined(Completion.coefficients), self.observed
        found += np.where(observed.cells, observed.level, np.nan).astype(found.dtype)
        return found

    def _imputed(self, fit: Completion) -> tuple[AnyArray, FloatArray, FloatArray]:
        density = fit.density()
        residuals = fit.residuals()
        pull = residuals * fit.share
        pull /= density.astype(fit.dtype)
        back = {k: axis.shapes.T.astype(fit.dtype) for k, axis in self._modes.items()}
        outside = np.zeros(density.shape)
        if any(len(matrix) < matrix.shape[1] for matrix in back.values()):
            outside = self._sums(np.square(pull)) - self._sums(np.square(rotated_h(back, pull)))
        pull -= residuals
        pull += fit.values
        return rotated_h(back, pull), fit.weight * density, outside

    def _squares(self, fit: Completion, residuals: AnyArray) -> FloatArray:
        residuals *= residuals
        residuals *= fit.share
        return fit.weight * self._sums(residuals)

    def _sums(self, cells: AnyArray) -> FloatArray:
        return np.asarray(cells.sum(self._axes, float, keepdims=True))

    def _fits(self) -> Iterator[Completion]:
        return (fit for _, _, fit in self._slices)

    def _joined(self, function: Callable[[Completion], AnyArray]) -> AnyArray:
        return self._join([function(fit) for fit in self._fits()])

    def _join(self, parts: Any) -> AnyArray:
        if not self.grid.per:
            return np.asarray(parts[0])
        shape = [
            self.grid.shape[k] if k in self.grid.per else n for k, n in enumerate(parts[0].shape)
        ]
        out = np.empty(shape, np.result_type(*parts))
        for (_, region, _), part in zip(self._slices, parts, strict=True):
            out[region] = part
        return out


def _sd(fit: Completion) -> AnyArray:
    return np.sqrt(np.where(fit.share > 0, fit.weight * fit.share, np.inf))
