"""The weighted problem of one read: solved at a ``lam``, and moved from one ``lam`` to the next."""

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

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


class Imputed(NamedTuple):
    """Complete data that stands for the observed cells: the fit, plus ``W (y - fit) / density``."""

    core: Any
    density: FloatArray  # the weight that a typical used cell finds as far as the smoother reaches
    outside: FloatArray  # the squares that the core leaves out


class Solver(ABC):
    """Works on the data less each slice's level. Statistics by slice broadcast on the grid."""

    lam: FloatArray  # (*slices, d)
    single: bool  # it works in float32

    def __init__(self, grid: Grid, observed: Observed, resolved: float) -> None:
        self.grid, self.observed = grid, observed
        self.cells = self.pooled(observed.cells)
        weight = np.where(observed.cells, observed.weight, 1)
        self.mean_weight = weight / np.maximum(observed.cells, 1)
        self.floor = resolved * observed.total + observed.weight * (1e-11 * observed.level) ** 2

    def pooled(self, values: FloatArray) -> FloatArray:
        """Sum statistics by slice, and any axis in front of them, into the shape of ``per``."""
        ndim = len(self.grid.shape)
        kept = [k + values.ndim - ndim for k in self.grid.per]
        return np.asarray(values.sum(tuple(k for k in range(values.ndim) if k not in kept)))

    @abstractmethod
    def move(self, lam: FloatArray) -> None:
        """Take another ``lam``, keeping what has been solved as the start."""

    @abstractmethod
    def settle(self, tolerance: Any, most: int, unseen: float = 1e-4) -> None:
        """Iterate until the error on the used cells is ``tolerance`` times the noise sd.

        Squared error elsewhere, as the penalty measures it, counts at least ``unseen`` times.
        """

    @abstractmethod
    def shortfall(self) -> float:
        """The largest estimated error of a fit on its used cells, over the noise sd."""

    @abstractmethod
    def rss(self) -> FloatArray:
        """By slice."""

    @abstractmethod
    def imputed(self) -> Imputed: ...

    @abstractmethod
    def coefficients(self) -> Any:
        """Now, those of the fit with its level. They are NaN in a slice with no cells."""

    @abstractmethod
    def edf(self, tolerance: float, most: int) -> FloatArray:
        """Estimated, to a share of both itself and ``cells - edf``. It frees the data."""

    def needs_double(self) -> bool:
        """Whether the fit is so close that float32 cannot tell how close."""
        return False


class CoreSolver(Solver):
    """Iterates on cores, in memory or in chunks."""

    terms: list[FloatArray]  # lam * s, for each axis
    equations: Equations
    iterate: Iterate

    def __init__(self, grid: Grid, layout: Layout, observed: Observed, single: bool) -> None:
        self.layout = layout
        self.products: InMemory | InChunks
        if isinstance(observed.data, np.ndarray):
            self.products = InMemory.of(layout, grid.rotations, observed)
        else:
            self.products = InChunks(layout, grid.rotations, observed, "f4" if single else "f8")
        self.single = single and isinstance(self.products, InChunks)
        self._target, self._mass = cores_of(self.products, layout, grid.rotations, observed)
        observed = dataclasses.replace(observed, data=None, mass=None)
        super().__init__(grid, observed, _RESOLVED[4 if self.single else 8])

    def move(self, lam: FloatArray) -> None:
        grid, cores, observed = self.grid, self.products.cores, self.observed
        terms = [
            grid.spread(lam[..., i, None] * axis.spectrum.eigenvalues, k)
            for i, (k, axis) in enumerate(zip(grid.positions, grid.axes, strict=True))
        ]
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
        self.iterate = descend(
            self.equations, self.iterate, lambda gain: tolerance**2 * self.noise(gain), most, unseen
        )

    def noise(self, gain: FloatArray) -> FloatArray:
        """RSS plus penalty by slice, which is about ``cells * sigma**2``; at least rounding."""
        return np.asarray(np.maximum(self.observed.total - gain, self.floor))

    def shortfall(self) -> float:
        _, _, gain, error, _ = self.iterate
        return math.sqrt(np.max(self.pooled(error) / (self.pooled(self.noise(gain)) + 1e-300)))

    def rss(self) -> FloatArray:
        x, _, gain, *_ = self.iterate
        rough = self.equations.roughness(x)
        return np.asarray(np.maximum(self.observed.total - gain - rough, 0))

    def needs_double(self) -> bool:
        resolved = _RESOLVED[4] * self.pooled(self.observed.total)
        return self.single and bool(np.any(self.pooled(self.rss()) < resolved))

    def pull(self) -> Any:
        """``A'W(y - fit)``."""
        return self.equations.penalised(self.iterate.residual, self.iterate.x)

    def imputed(self) -> Imputed:
        cores, density, pull = self.products.cores, self.equations.density, self.pull()
        outside = (self.rss() * self.mean_weight - cores.dot(pull, pull)) / density**2
        return Imputed(cores.add(self.iterate.x, 1 / density, pull), density, outside)

    def edf(self, tolerance: float, most: int) -> FloatArray:
        del self.iterate, self._target, self._mass
        return self.pooled(self.trace(tolerance, most).gain)

    def trace(self, tolerance: float, most: int, start: Any = None) -> Iterate:
        """Solve for the probes, to a share of both edf and ``cells - edf``. Pooled, gain is edf."""

        def allowed(gain: FloatArray) -> FloatArray:
            spare = np.maximum(1 - self.pooled(gain) / np.maximum(self.cells, 1), 1e-3)
            return np.asarray(tolerance * np.abs(gain) * self.grid.spread(spare))

        begun = starting_at(self.equations, self._probes, start)
        return descend(self.equations, begun, allowed, most)

    def coefficients(self) -> Any:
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
