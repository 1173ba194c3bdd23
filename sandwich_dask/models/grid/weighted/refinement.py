"""Minimising the criterion of the observed cells itself, for an array that is in memory.

Each step solves for the data, for the probes that estimate edf, and for the adjoint that gives
the gradient of RSS. The slices along ``per`` step together, each by its own quasi-Newton rule.
"""

import math
from typing import Any

import numpy as np

from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.linalg.conjugate import descend, starting_at
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.maths.selection.lam import log_lam_range
from sandwich_dask.models.grid.noise import left_to_criterion
from sandwich_dask.models.grid.problem import Problem
from sandwich_dask.models.grid.weighted.imputation import Estimate, risk_unit
from sandwich_dask.models.grid.weighted.solver import CoreSolver

_MOST_STEPS = 15
_LONGEST_STEP = 2.5  # in log lam
_ENOUGH = 3e-4  # a gain, in units of the fit's own variance
_SOLVER_STEPS = 40


class _Objective:
    """The log score and its gradient in log ``lam``. Each solve starts from the last."""

    def __init__(self, solver: CoreSolver, criterion: Criterion) -> None:
        self._solver, self._criterion = solver, criterion
        self._adjoint: Any = None
        self._probed: Any = None

    def __call__(self, lam: FloatArray, unit: FloatArray) -> tuple[FloatArray, FloatArray]:
        solver = self._solver
        solver.move(lam)
        solver.settle(solver.grid.spread(0.01 * np.sqrt(unit)), _SOLVER_STEPS)
        equations, (x, residual, *_) = solver.equations, solver.iterate
        begun = starting_at(equations, solver.pull(), self._adjoint)
        self._adjoint = descend(equations, begun, lambda g: 1e-3 * np.abs(g), _SOLVER_STEPS).x
        probed = solver.trace(1e-3, _SOLVER_STEPS, self._probed)
        self._probed = probed.x

        # The adjoint also corrects RSS for what the solver has left undone.
        rss = solver.pooled(solver.rss() - 2 * equations.dot(self._adjoint, residual))
        rss = np.maximum(rss, 0) + solver.pooled(solver.floor) + 1e-300
        cells = np.maximum(solver.cells, 1)
        cost, slope, _ = self._criterion.cost(solver.pooled(probed.gain), cells)
        scale = 1 + equations.terms[0]
        fits, traces = scale * x * self._adjoint, scale * np.square(probed.x).sum(0)
        slopes = [
            2 * solver.pooled(fits * share) / rss - slope * solver.pooled(traces * share)
            for share in (term / (1 + term) for term in solver.terms)
        ]
        # Past the criterion's pole, the way out is to smooth more.
        gradient = np.where(np.isfinite(cost), np.array(slopes) / unit, -1.0)
        return (np.log(rss) + cost) / unit, np.moveaxis(gradient, 0, -1)


def refine(problem: Problem, solver: CoreSolver, start: Estimate) -> None:
    """Move the solver to the best ``lam`` near the imputed data's choice."""
    spectra = [axis.spectrum.eigenvalues for axis in problem.grid.axes]
    low, high = np.array([log_lam_range(s) for s in spectra]).T
    free = np.isnan(problem.fixed_lam) & (low < high) & (solver.cells > 0)[..., None]
    free &= left_to_criterion(problem)[..., None]
    if not free.any():
        return
    weight = np.where(solver.cells, solver.pooled(solver.observed.weight), 1)
    shift = np.log(weight / np.maximum(solver.cells, 1))[..., None]
    low, high = low + np.minimum(shift, 0), high + np.maximum(shift, 0)
    unit, objective = risk_unit(start.edf, solver.cells), _Objective(solver, problem.criterion)

    def lam_at(point: FloatArray) -> FloatArray:
        return np.where(free, np.exp(point), start.lam)

    # At either end of its range the score is flat, and would not tell which way to go.
    point = np.clip(np.log(np.where(free, start.lam, 1)), low + 5, high - 9)
    value, gradient = objective(lam_at(point), unit)
    hessian = _positive(start.hessian / unit[..., None, None])
    reach, failures = np.full(value.shape, _LONGEST_STEP), np.zeros(value.shape)
    # The more cells, the dearer a step and the better the start.
    size = math.prod(problem.grid.shape) // math.prod(problem.grid.slices)
    for _ in range(min(_MOST_STEPS, max(2**20 // size, 3))):
        movable = free & ~((point <= low) & (gradient > 0)) & ~((point >= high) & (gradient < 0))
        step = _newton_step(hessian, gradient, movable, reach)
        # Steps fail again and again only where the score is flatter than the solves are exact.
        going = (-(gradient * step).sum(-1) > _ENOUGH) & (failures < 3)
        if not going.any():
            break
        trial = np.clip(point + going[..., None] * step, low, high)
        new_value, new_gradient = objective(lam_at(trial), unit)
        hessian = _updated(hessian, trial - point, (new_gradient - gradient) * (trial != point))
        better = going & (new_value <= value)
        failures += going & ~better
        reach = np.where(better, _LONGEST_STEP, np.abs(trial - point).max(-1) / 3)
        value = np.where(better, new_value, value)
        point = np.where(better[..., None], trial, point)
        gradient = np.where(better[..., None], new_gradient, gradient)
    if not np.array_equal(lam_at(point), solver.lam):
        solver.move(lam_at(point))


def _positive(hessian: FloatArray) -> FloatArray:
    bend, turn = np.linalg.eigh(np.nan_to_num(hessian, posinf=0, neginf=0))
    return np.asarray(turn * np.clip(np.abs(bend), 1e-3, 1)[..., None, :] @ turn.swapaxes(-1, -2))


def _newton_step(
    hessian: FloatArray, gradient: FloatArray, movable: Any, reach: FloatArray
) -> FloatArray:
    pinned = np.where(
        movable[..., None] & movable[..., None, :], hessian, np.eye(gradient.shape[-1])
    )
    step = -np.linalg.solve(pinned, (gradient * movable)[..., None])[..., 0]
    return np.asarray(step * np.minimum(1, reach / (np.abs(step).max(-1) + 1e-300))[..., None])


def _updated(hessian: FloatArray, step: FloatArray, change: FloatArray) -> FloatArray:
    """BFGS with Powell's damping, which keeps the matrix positive where the score is concave."""
    expected = (hessian @ step[..., None])[..., 0]
    modelled = (expected * step).sum(-1, keepdims=True) + 1e-300
    seen = (change * step).sum(-1, keepdims=True)
    share = 0.8 * modelled / np.maximum(modelled - seen, 0.8 * modelled)
    change = share * change + (1 - share) * expected
    change = change / np.sqrt((change * step).sum(-1, keepdims=True) + 1e-300)
    expected = expected / np.sqrt(modelled)
    return np.asarray(
        hessian
        + change[..., None] * change[..., None, :]
        - expected[..., None] * expected[..., None, :]
    )
