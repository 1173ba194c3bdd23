"""Fitting complete data, in one read."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sandwich_dask.engine.passes.project import read_core
from sandwich_dask.engine.passes.rotate import rotate_back
from sandwich_dask.engine.passes.squares import choose_per_slice
from sandwich_dask.engine.runtime.blas import one_blas_thread
from sandwich_dask.engine.runtime.execution import hold
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.maths.selection.lam import Score, profiles, select
from sandwich_dask.maths.selection.squared_core import SquaredCore, condensers
from sandwich_dask.models.grid.leave_one_out import cross_validate
from sandwich_dask.models.grid.noise import deciding
from sandwich_dask.models.grid.problem import Problem
from sandwich_dask.models.grid.result.solution import Grid, Solution

# Up to this, BLAS's threads do not speed a spectrum, and on a busy machine they wait on each other.
_FEW_KNOTS = 512


class _Choice(NamedTuple):
    lam: FloatArray
    rss: float
    edf: float
    profiles: FloatArray


@dataclass(frozen=True, eq=False)
class _Chooser:
    """Runs where the squares are, so it holds nothing large."""

    nodes: tuple[FloatArray, ...]
    eigenvalues: tuple[FloatArray, ...]
    lengths: tuple[int, ...]
    moments: FloatArray
    fixed: FloatArray
    per: tuple[int, ...]
    criterion: Criterion
    noises: AnyArray

    def __call__(self, squares: FloatArray, index: tuple[int, ...]) -> _Choice:
        cells, level, total = self.moments[index]
        at, ranks = tuple(index[k] for k in self.per), tuple(map(len, self.eigenvalues))
        outside = total - float(squares.sum())
        # The level's rounding leaks into the core, and this difference takes it to first order.
        if ranks == self.lengths or outside < 2e-15 * level * math.sqrt(cells) * math.sqrt(
            max(total, 0)
        ):
            outside = 0.0
        rounding = cells * (1e-12 * level) ** 2
        noise = self.noises[at].in_core(self.lengths, ranks) if self.noises[at] else ()
        repeats = cells / math.prod(self.lengths)
        core = SquaredCore(
            squares, self.nodes, self.eigenvalues, outside, cells, repeats, rounding, noise
        )
        lam = select(core, self.criterion, self.fixed[at])
        score = Score(core, self.criterion)
        return _Choice(lam, *score.at(lam), profiles(score, lam))


def solve_unweighted(problem: Problem) -> Solution | None:
    """Read the data now and fit it, or give None if that read finds cells that are not finite."""
    grid = problem.grid
    few = max(axis.knots for axis in grid.axes) <= _FEW_KNOTS
    with one_blas_thread() if few and grid.chunks is not None else nullcontext():
        rotations = grid.rotations
    core, moments = read_core(problem.array, problem.layout, rotations, grid.per)
    if not np.isfinite(moments).all():
        return None
    eigenvalues = tuple(axis.spectrum.eigenvalues for axis in grid.axes)
    nodes, matrices = zip(*condensers(eigenvalues), strict=True)
    lengths, noises = tuple(map(len, grid.axes)), deciding(problem)

    def choose(fixed: FloatArray) -> list[FloatArray]:
        chooser = _Chooser(
            nodes, eigenvalues, lengths, moments, fixed, grid.per, problem.criterion, noises
        )
        found = choose_per_slice(
            core, dict(zip(grid.positions, matrices, strict=True)), grid.per, chooser
        )
        columns = map(np.array, zip(*found.flat, strict=True))
        return [column.reshape(grid.slices + column.shape[1:]) for column in columns]

    lam, rss, edf, curves = choose(problem.fixed_lam)
    if problem.criterion.rule.leaves_one_out:
        lam, rss, edf, curves = choose(cross_validate(problem, core, lam))
    cells = moments[..., 0].reshape(grid.slices)
    coefficients = coefficients_of(problem, core, lam, _single_will_do(moments))
    return Solution(coefficients, lam, rss, edf, cells, curves)


def coefficients_of(
    problem: Problem, core: Any, lam: FloatArray | None, single: bool = False
) -> Any:
    """Rotate a core back now, shrunk by ``lam`` (*slices, d), or with None as it is.

    ``single`` allows the products to run in float32, at twice the speed, if the output is that.
    """
    grid = problem.grid
    # With almost no smoothing, coefficients can dwarf the data, and float32 would lose it.
    dtype = grid.dtype if lam is not None and _gain(grid, lam) < 100 else np.dtype(float)
    factors = {} if lam is None else grid.shrinkages(lam)
    precision = dtype if single and not problem.layout.gathered else np.dtype(float)
    coefficients = rotate_back(core, grid.rotations, factors, problem.layout, dtype, precision)
    return coefficients if isinstance(coefficients, np.ndarray) else hold(coefficients)[0]


def _gain(grid: Grid, lam: FloatArray) -> float:
    """The most by which the coefficients can magnify the data."""
    gain = 1.0
    for i, axis in enumerate(grid.axes):
        norms = np.linalg.norm(axis.spectrum.rotation, axis=0)
        gain *= float((norms * axis.spectrum.shrinkage(lam[..., i].min())).max())
    return gain


def _single_will_do(moments: FloatArray) -> bool:
    """Whether float32's rounding, which follows the level, is small beside the variation."""
    cells, level, total = np.moveaxis(moments, -1, 0)
    sd = np.sqrt(np.maximum(total, 0) / cells)
    return bool(np.all((level <= 10 * sd) & (sd > 1e-20) & (sd < 1e20)))
