"""The weighted solver on the means of groups, with ``lam`` chosen for the points behind them."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sandwich_dask.engine.weighted.observed import observe, weigh_cells
from sandwich_dask.errors import ConvergenceWarning, warn
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.weighted.equations import TOLERANCE
from sandwich_dask.maths.weighted.posterior import posterior_variance
from sandwich_dask.models.grid.problem import Problem
from sandwich_dask.models.grid.weighted import imputation
from sandwich_dask.models.grid.weighted.refinement import refine
from sandwich_dask.models.grid.weighted.solver import CoreSolver

# Random probes miss edf by about sqrt(2 edf), which matters only when it is small.
_FEW_EDF = 100
_EDF_MODES = 800
_MOST_DESCENTS = 3
_CURVATURE = 0.1  # a first guess at the log score's, in ``risk_unit``


class Pooled(NamedTuple):
    coefficients: FloatArray
    lam: FloatArray
    rss: float
    edf: float


def solve_pooled(problem: Problem, points: int, scatter: float) -> Pooled:
    """Fit means that are in memory. ``scatter`` is the points' sum of squares about them.

    It and the result's RSS are on the scale of the weights. The means' own criterion would ignore
    what replicates say of the noise, and with few groups it is often lowest where it interpolates.
    """
    grid, layout, most = problem.grid, problem.layout, problem.most_steps
    observed = observe(
        layout, functools.partial(weigh_cells, False), problem.array, problem.weights
    )
    solver = CoreSolver(grid, layout, observed, single=False)
    heavy = imputation.first_lam(problem, solver)
    solver.move(heavy)
    found = imputation.approach(problem, solver)
    solver.observed = replace(solver.observed, total=observed.total + scatter)
    solver.cells = np.array(float(points))
    if np.isnan(problem.fixed_lam).any():
        # Imputed data judges by the means alone, and may end where the score is flat. So descend
        # from heavy smoothing too.
        near = _descend(problem, solver, found)
        start = found._replace(lam=heavy, edf=np.minimum(found.edf, _FEW_EDF))
        far = _descend(problem, solver, start)
        # Within the price of one degree of freedom the data cannot tell, so stay smooth.
        wins = (near.doubtful, near.score + 2 / points) < (far.doubtful, far.score)
        solver.move(near.lam if wins else far.lam)
    # The tolerance is in noise sds, and many points make the fit's own error far smaller.
    aim = TOLERANCE * points**-0.5
    solver.settle(aim, most, unseen=1.0)

    edf = float(solver.pooled(solver.trace(1e-4, most).gain))
    if edf < _FEW_EDF:
        samples = [axis.x for axis in grid.axes]
        variance = posterior_variance(grid.axes, solver.lam, problem.weights, samples, _EDF_MODES)
        edf = float(np.sum(problem.weights * variance))
    edf = min(edf, float(observed.cells.sum()))
    if (shortfall := solver.shortfall() * (points / edf) ** 0.5) > 10 * TOLERANCE:
        warn(
            f"The solver stopped after {most} steps with an error of about {shortfall:.0%} of the "
            "fit's standard error. Give fewer knots or a larger lam, or raise "
            "sandwich.solver-steps in dask's configuration.",
            ConvergenceWarning,
        )
    return Pooled(solver.coefficients(), solver.lam, float(solver.rss().sum()), edf)


class _End(NamedTuple):
    doubtful: bool
    score: float
    lam: FloatArray


def _descend(problem: Problem, solver: CoreSolver, start: imputation.Estimate) -> _End:
    lam, edf, points = start.lam, start.edf, float(solver.cells)
    for _ in range(_MOST_DESCENTS):
        hessian = _CURVATURE * imputation.risk_unit(edf, solver.cells) * np.eye(len(lam))
        refine(problem, solver, start._replace(lam=lam, edf=edf, hessian=hessian))
        solver.settle(TOLERANCE * points**-0.5, problem.most_steps // 10)
        edf = solver.pooled(solver.trace(1e-4, problem.most_steps // 10).gain)
        previous, lam = lam, solver.lam
        if np.all((lam <= 100 * previous) & (previous <= 100 * lam)):
            break
    score = problem.criterion.log_score(solver.rss().sum() + 1e-300, edf, points)
    # A fit that nearly interpolates the points is judged on a few residuals, and wins by chance.
    return _End(bool(edf > 0.75 * points), float(score), lam)
