"""The weighted problem of one read: solved at a ``lam``, and moved from one ``lam`` to the next."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.layout import Layout
from sandwich_dask.engine.graph.windows import Region
from sandwich_dask.engine.passes.rotate import part_of, rotate_back
from sandwich_dask.engine.weighted.equations import Equations, penalty_at
from sandwich_dask.engine.weighted.observed import Observed
from sandwich_dask.engine.weighted.products import InChunks, InMemory, computed, cores_of
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.linalg.conjugate import Iterate, descend, starting_at
from sandwich_dask.models.grid.result.solution import Grid

_PROBE_CELLS = 2**16
_MOST_PROBES = 128
# The residual follows a change of the penalty at no cost, but loses digits as the penalty rises.
_SAFE_RISE = 30
# Below this share of the data's squares, a sum of squares is lost in rounding.
_RESOLVED = {4: 1e-4, 8: 1e-13}


class Solver:
    """Works on the data less each slice's level. Statistics by slice broadcast on the grid."""

    lam: FloatArray  # (*slices, d)
    terms: list[FloatArray]  # lam * s, for each axis
    equations: Equations
    iterate: Iterate

    def __init__(self, grid: Grid, layout: Layout, observed: Observed, single: bool) -> None:
        self.grid, self.layout = grid, layout
        self.products: InMemory | InChunks
        if isinstance(observed.data, np.ndarray):
            self.products = InMemory.of(layout, grid.rotations, observed)
        else:
            self.products = InChunks(layout, grid.rotations, observed, "f4" if single else "f8")
        self.single = single and isinstance(self.products, InChunks)
        self._target, self._mass = cores_of(self.products, layout, grid.rotations, observed)
        self.observed = dataclasses.replace(observed, data=None, mass=None)
        self.mean_weight = np.where(observed.cells, observed.weight, 1) / np.maximum(
            observed.cells, 1
        )
        self.cells = self.pooled(observed.cells)
        self.floor = _RESOLVED[4 if self.single else 8] * observed.total
        self.floor += observed.weight * (1e-11 * observed.level) ** 2

    def pooled(self, values: FloatArray) -> FloatArray:
        """Sum statistics by slice, and any axis in front of them, into the shape of ``per``."""
        ndim = len(self.grid.shape)
        kept = [k + values.ndim - ndim for k in self.grid.per]
        return np.asarray(values.sum(tuple(k for k in range(values.ndim) if k not in kept)))

    def move(self, lam: FloatArray) -> None:
        """Take another ``lam``, keeping what has been solved as the start."""
        grid, cores, observed = self.grid, self.products.cores, self.observed
        terms = [
            grid.spread(lam[..., i, None] * axis.spectrum.eigenvalues, k)
            for i, (k, axis) in enumerate(zip(grid.positions, grid.axes, strict=True))
        ]
        # The weight that a typical used cell finds around itself, as far as the smoother reaches.
        nearby = cores.blocks.total(
            functools.partial(_smoothed_squares, cores.axes, terms),
            self._mass,
            axes=cores.axes,
            count=1,
        )[0]
        density = np.where(observed.cells, nearby, 1) / np.where(observed.cells, observed.weight, 1)
        corner = self.products.corner(terms, density)
        equations = Equations(cores, self.products.gram, terms, density, corner)
        if not hasattr(self, "iterate"):
            self.iterate = starting_at(equations, self._target)
        elif np.any(np.prod(np.maximum(lam / (self.lam + 1e-300), 1), -1) > _SAFE_RISE):
            x = equations.shrunk(self.iterate.x, self.equations.terms)
            self.iterate = starting_at(equations, self._target, x)
        else:
            x, residual, gain, error, steps = self.iterate
            gain = gain + self.equations.roughness(x) - equations.roughness(x)
            residual = self.equations.penalised(residual, x, equations.terms)
            self.iterate = Iterate(x, residual, gain, error + np.inf, steps)
        self.lam, self.terms, self.equations = lam, terms, equations

    def settle(self, tolerance: Any, most: int, unseen: float = 1e-4) -> None:
        """Iterate until the error on the used cells is ``tolerance`` times the noise sd.

        Squared error elsewhere, as the penalty measures it, counts ``unseen`` times.
        """
        self.iterate = descend(
            self.equations, self.iterate, lambda gain: tolerance**2 * self.noise(gain), most, unseen
        )

    def noise(self, gain: FloatArray) -> FloatArray:
        """RSS plus penalty by slice, which is about ``cells * sigma**2``; at least rounding."""
        return np.asarray(np.maximum(self.observed.total - gain, self.floor))

    def shortfall(self) -> float:
        """The largest estimated error of a fit on its used cells, over the noise sd."""
        _, _, gain, error, _ = self.iterate
        return math.sqrt(np.max(self.pooled(error) / (self.pooled(self.noise(gain)) + 1e-300)))

    def rss(self) -> FloatArray:
        """By slice."""
        x, _, gain, *_ = self.iterate
        rough = self.equations.roughness(x)
        return np.asarray(np.maximum(self.observed.total - gain - rough, 0))

    def needs_double(self) -> bool:
        """Whether the fit is so close that float32 cannot tell how close."""
        resolved = _RESOLVED[4] * self.pooled(self.observed.total)
        return self.single and bool(np.any(self.pooled(self.rss()) < resolved))

    def pull(self) -> Any:
        """``A'W(y - fit)``."""
        return self.equations.penalised(self.iterate.residual, self.iterate.x)

    def release(self) -> None:
        """Free the data's cores. Only ``trace`` works afterwards."""
        del self.iterate, self._target, self._mass

    def trace(self, tolerance: float, most: int, start: Any = None) -> Iterate:
        """Solve for the probes, to a share of both edf and ``cells - edf``. Pooled, gain is edf."""

        def allowed(gain: FloatArray) -> FloatArray:
            spare = np.maximum(1 - self.pooled(gain) / np.maximum(self.cells, 1), 1e-3)
            return np.asarray(tolerance * np.abs(gain) * self.grid.spread(spare))

        begun = starting_at(self.equations, self._probes, start)
        return descend(self.equations, begun, allowed, most)

    def coefficients(self) -> Any:
        """Now, those of the fit with its level. They are NaN in a slice with no cells."""
        grid, observed = self.grid, self.observed
        samples = math.prod(map(len, grid.axes))
        first = np.where(observed.cells, observed.level * math.sqrt(samples), np.nan)
        double = dataclasses.replace(self.products.cores, dtype=np.dtype(float))
        core = double.combine(functools.partial(_levelled, grid.positions, first), self.iterate.x)
        dtype = grid.dtype if self.single else float
        return computed(rotate_back(core, grid.rotations, {}, self.layout, dtype))

    @functools.cached_property
    def _probes(self) -> Any:
        cells, slices = math.prod(self.grid.shape), math.prod(self.grid.slices)
        count = min(_PROBE_CELLS * min(slices, 16) // cells, _MOST_PROBES, 2 * cells // slices)
        return self.products.probes(max(count, 1), self.grid.per)


def _smoothed_squares(
    axes: tuple[int, ...], terms: Sequence[FloatArray], region: Region, block: Any
) -> FloatArray:
    block = np.asarray(block)
    squares = block * (block / (1 + penalty_at(terms, region, block.dtype)))
    return np.asarray(squares.sum(axes, float, keepdims=True)[None])


def _levelled(axes: tuple[int, ...], first: FloatArray, region: Region, block: Any) -> AnyArray:
    block = np.array(block)
    if all(region[k].start == 0 for k in axes):
        corner = tuple(slice(1 if k in axes else None) for k in range(block.ndim))
        block[corner] += part_of(first, region)
    return np.asarray(block)
