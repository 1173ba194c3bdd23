"""Choosing ``lam`` for weighted data by imputing complete data.

The imputed data is the fit plus its weighted residuals over the local density of the weights. Near
the current ``lam`` it answers a change as the real data does, but for the edges of holes, and
the search on complete data costs no pass.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sandwich_dask.engine.passes.squares import choose_per_slice
from sandwich_dask.engine.weighted.observed import Observed
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.maths.selection.lam import Score, profiles, select
from sandwich_dask.maths.selection.squared_core import SquaredCore, condensers
from sandwich_dask.maths.weighted.equations import matching_factor
from sandwich_dask.models.grid.noise import deciding
from sandwich_dask.models.grid.problem import Problem
from sandwich_dask.models.grid.weighted.reader import Reader
from sandwich_dask.models.grid.weighted.solver import Solver

_MOST_ROUNDS = 8
_ROUND_TOLERANCE = 0.1
_FIRST_EDF = 24


class Estimate(NamedTuple):
    """Each has the shape of ``per`` in front."""

    lam: FloatArray
    edf: FloatArray
    excess: FloatArray  # of the current lam's score over the best, in the units of ``risk_unit``
    hessian: FloatArray  # of the log score in log lam
    profiles: FloatArray  # the log score less that at ``lam``
    factor: FloatArray  # ``lam``, over that which smooths complete data of weight 1 as much


def risk_unit(edf: FloatArray, cells: FloatArray) -> FloatArray:
    """The change of log score that amounts to the fit's own variance."""
    return np.asarray(np.maximum(edf, 1) / np.maximum(cells, 1))


def begin(problem: Problem, reader: Reader, observed: Observed) -> tuple[Solver, Estimate]:
    """A solver near the solution, at the imputed data's choice of ``lam``."""
    solver = reader.solver(observed, _single_will_do(problem, observed))
    while True:
        solver.move(first_lam(problem, solver))
        found = approach(problem, solver)
        if not solver.needs_double():
            return solver, found
        del solver
        solver = reader.solver(observed, False)


def _single_will_do(problem: Problem, observed: Observed) -> bool:
    """Whether to iterate in float32, which halves the time and the memory."""
    used = observed.cells > 0
    weight, variance = observed.weight[used] / observed.cells[used], observed.total[used]
    variance = variance / observed.weight[used]
    ordinary = np.all((weight > 1e-4) & (weight < 1e4) & (variance < 1e16))
    # With almost no smoothing, coefficients can dwarf the data.
    smoothed = not np.any(problem.fixed_lam < 1e-4 * weight.max())
    return bool(
        problem.grid.dtype == np.float32 and ordinary and smoothed and variance.max() > 1e-16
    )


def first_lam(problem: Problem, solver: Solver) -> FloatArray:
    """Heavy smoothing where ``lam`` is free, which is quick to solve, and spans the holes."""
    costs = [axis.spectrum.eigenvalues for axis in problem.grid.axes]
    costs = [s[s > 0] for s in costs]
    lam = np.array([1 / s[min(len(s) // 4, _FIRST_EDF)] if len(s) else 0.0 for s in costs])
    density = solver.pooled(solver.observed.weight) / math.prod(problem.grid.shape)
    lam = lam * np.where(density, density * math.prod(problem.grid.slices), 1)[..., None]
    return np.where(np.isnan(problem.fixed_lam), lam, problem.fixed_lam)


def approach(problem: Problem, solver: Solver) -> Estimate:
    """Iterate and choose by turns, until the choice stands. The solver is left at it."""
    for done in range(_MOST_ROUNDS):
        solver.settle(_ROUND_TOLERANCE, 3 if done else 2)
        found = _estimate(problem, solver)
        if not np.isnan(problem.fixed_lam).any():
            break
        solver.move(found.lam)
        # Where the fit nearly interpolates, the score is too flat for the choice to settle.
        if np.all((found.excess < 0.003) | (done > 0) & (found.edf > 0.95 * solver.cells)):
            break
    return found


def _estimate(problem: Problem, solver: Solver) -> Estimate:
    """The imputed data's choice, from where the solver is."""
    grid, observed, (core, density, outside) = problem.grid, solver.observed, solver.imputed()
    samples = math.prod(map(len, grid.axes))
    eigenvalues = tuple(axis.spectrum.eigenvalues for axis in grid.axes)
    nodes, matrices = zip(*condensers(eigenvalues), strict=True)
    cells = solver.pooled(observed.weight / density)
    chooser = _Chooser(
        nodes,
        tuple(matrix.sum(1) for matrix in matrices),
        eigenvalues,
        tuple(map(len, grid.axes)),
        grid.per,
        problem.criterion,
        np.isnan(problem.fixed_lam),
        solver.lam,
        cells,
        solver.pooled(observed.weight) / np.where(cells, cells, 1),
        solver.pooled(np.maximum(outside, 0)) * (math.prod(map(len, eigenvalues)) < samples),
        solver.pooled(observed.weight / density * (1e-12 * observed.level) ** 2),
        deciding(problem),
        solver.cells / np.where(cells, cells, 1),
    )
    found = choose_per_slice(
        core, dict(zip(grid.positions, matrices, strict=True)), grid.per, chooser
    )
    columns = map(np.array, zip(*found.flat, strict=True))
    return Estimate(*(column.reshape(grid.slices + column.shape[1:]) for column in columns))


@dataclass(frozen=True, eq=False)
class _Chooser:
    """Runs where the squares are. The fields from ``free`` on have a value for each slice."""

    nodes: tuple[FloatArray, ...]
    counts: tuple[FloatArray, ...]  # how many eigenvalues each node stands for
    eigenvalues: tuple[FloatArray, ...]
    lengths: tuple[int, ...]
    per: tuple[int, ...]
    criterion: Criterion
    free: FloatArray
    lam: FloatArray
    cells: FloatArray
    density: FloatArray
    outside: FloatArray
    rounding: FloatArray
    noises: AnyArray
    observed: FloatArray  # the share of an observed cell's neighbours that are too

    def __call__(self, squares: FloatArray, index: tuple[int, ...]) -> tuple[FloatArray, ...]:
        at, samples = tuple(index[k] for k in self.per), math.prod(self.lengths)
        lam, free, density = self.lam[at], self.free[at], float(self.density[at]) or 1.0
        cells = float(self.cells[at]) or samples
        outside, rounding = float(self.outside[at]), float(self.rounding[at])
        known, ranks = self.noises[at], [len(s) for s in self.eigenvalues]
        noise = known.in_core(self.lengths, ranks, self.observed[at] or 1) if known else ()
        core = SquaredCore(
            squares, self.nodes, self.eigenvalues, outside, cells, cells / samples, rounding, noise
        )
        score = Score(core, self.criterion)
        now = lam * self._factor(lam, density, 1.0)
        best = select(core, self.criterion, np.where(free, np.nan, now))
        factor = self._factor(best, 1.0, density)
        with np.errstate(invalid="ignore", over="ignore"):
            (before, value), _, hessian = score.derivatives(np.stack([now, best]))
            edf = np.array(score.at(best)[1])
            excess = np.nan_to_num(before - value) / risk_unit(edf, np.array(cells))
            curves = profiles(score, best)
            curves[:, 0] *= factor
            curves[:, 1] -= value
        return np.where(free, best * factor, lam), edf, excess, hessian[1], curves, np.array(factor)

    def _factor(self, lam: FloatArray, old: float, new: float) -> float:
        terms = [value * s for value, s in zip(lam, self.nodes, strict=True)]
        return matching_factor(terms, self.counts, old, new)
