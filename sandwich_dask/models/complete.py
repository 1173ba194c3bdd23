"""Fitting complete data, in one read."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sandwich_dask.engine.execution import hold
from sandwich_dask.engine.project import read_core
from sandwich_dask.engine.rotate import rotate_back
from sandwich_dask.engine.squares import choose_per_slice
from sandwich_dask.models.leave_one_out import cross_validate
from sandwich_dask.models.problem import Problem
from sandwich_dask.models.state import Solution
from sandwich_dask.splines.band import FloatArray
from sandwich_dask.splines.criterion import Criterion
from sandwich_dask.splines.energy import Energy, condensers
from sandwich_dask.splines.selection import Score, profiles, select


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
    samples: int  # cells in one smoothed slice
    moments: FloatArray
    fixed: FloatArray
    per: tuple[int, ...]
    criterion: Criterion

    def __call__(self, squares: FloatArray, index: tuple[int, ...]) -> _Choice:
        cells, level, total = self.moments[index]
        full_rank = math.prod(map(len, self.eigenvalues)) == self.samples
        outside = 0.0 if full_rank else max(total - float(squares.sum()), 0.0)
        rounding = cells * (1e-12 * level) ** 2
        energy = Energy(
            squares, self.nodes, self.eigenvalues, outside, cells, cells / self.samples, rounding
        )
        lam = select(energy, self.criterion, self.fixed[tuple(index[k] for k in self.per)])
        score = Score(energy, self.criterion)
        return _Choice(lam, *score.at(lam), profiles(score, lam))


def solve_complete(problem: Problem) -> Solution | None:
    """Read the data now and fit it, or give None if that read finds cells that are not finite."""
    grid = problem.grid
    core, moments = read_core(problem.array, problem.layout, grid.rotations, grid.per)
    if not np.isfinite(moments).all():
        return None
    eigenvalues = tuple(axis.spectrum.eigenvalues for axis in grid.axes)
    nodes, matrices = zip(*condensers(eigenvalues), strict=True)
    samples = math.prod(map(len, grid.axes))

    def choose(fixed: FloatArray) -> list[FloatArray]:
        chooser = _Chooser(nodes, eigenvalues, samples, moments, fixed, grid.per, problem.criterion)
        found = choose_per_slice(
            core, dict(zip(grid.positions, matrices, strict=True)), grid.per, chooser
        )
        columns = map(np.array, zip(*found.flat, strict=True))
        return [column.reshape(grid.slices + column.shape[1:]) for column in columns]

    lam, rss, edf, curves = choose(problem.fixed_lam)
    if problem.criterion.name == "cv":
        lam, rss, edf, curves = choose(cross_validate(problem, core, lam))
    cells = moments[..., 0].reshape(grid.slices)
    return Solution(coefficients_of(problem, core, lam), lam, rss, edf, cells, curves)


def coefficients_of(problem: Problem, core: Any, lam: FloatArray | None) -> Any:
    """Rotate a core back now, shrunk by ``lam`` (*slices, d), or with None as it is."""
    grid = problem.grid
    # With almost no smoothing, coefficients can dwarf the data, and float32 would lose it.
    gain = (
        math.inf
        if lam is None
        else math.prod(
            float(
                (
                    np.linalg.norm(a.spectrum.rotation, axis=0)
                    * a.spectrum.shrinkage(lam[..., i].min())
                ).max()
            )
            for i, a in enumerate(grid.axes)
        )
    )
    dtype = grid.dtype if gain < 100 else np.float64
    factors = {} if lam is None else grid.shrinkages(lam)
    coefficients = rotate_back(core, grid.rotations, factors, problem.layout, dtype)
    return coefficients if isinstance(coefficients, np.ndarray) else hold(coefficients)[0]
