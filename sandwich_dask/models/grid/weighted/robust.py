"""Refitting with bisquare weights, so that outliers do not pull the surface."""

from typing import Any

import numpy as np

from sandwich_dask.engine.runtime.execution import report
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.models.grid.problem import Problem
from sandwich_dask.models.grid.weighted import imputation
from sandwich_dask.models.grid.weighted.reader import Reader
from sandwich_dask.models.grid.weighted.solver import Solver

_MOST_ROUNDS = 12
_CHOOSING_ROUNDS = 3
_ROUND_TOLERANCE = 0.03


def reweigh(problem: Problem, reader: Reader) -> tuple[Solver, imputation.Estimate, list[str]]:
    """A solver with the final weights, and a warning's text if their scale has not settled."""
    solver, found = imputation.begin(problem, reader, reader.observe())
    mean_weight, previous = solver.mean_weight, np.array(np.inf)
    for done in range(_MOST_ROUNDS):
        report("reweigh", done, _MOST_ROUNDS)
        solver.settle(_ROUND_TOLERANCE, problem.most_steps // 10 + 1)
        coefficients, lam, single = solver.coefficients(), solver.lam, solver.single
        scale, typical = _scale(reader, solver, coefficients, mean_weight)
        change, previous = float(np.abs(typical / previous - 1).max()), typical
        del solver
        observed = reader.observe_robustly(coefficients, scale)
        if done < _CHOOSING_ROUNDS:
            solver, found = imputation.begin(problem, reader, observed)
        else:
            # Were lam to go on moving, it and the weights could chase each other for ever.
            solver = reader.solver(observed, single)
            solver.move(lam)
        if change < 0.01:
            break
    report("reweigh", _MOST_ROUNDS, _MOST_ROUNDS)
    doubt = (
        f"After {_MOST_ROUNDS} rounds of reweighting, the noise scale still changed by "
        f"{change:.0%} a round. That is usual with very few cells, or with sharp edges and little "
        "noise; leave out robust for such data."
    )
    return solver, found, [doubt] * (change > 0.05)


def _scale(
    reader: Reader, solver: Solver, coefficients: Any, mean_weight: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The noise sd of each slice, and its geometric mean for each fit along ``per``."""
    observed = solver.observed
    cells = np.maximum(observed.cells, 1)
    rounding = observed.weight * (8 * np.finfo(coefficients.dtype).eps * observed.level) ** 2
    squares = solver.rss() + solver.floor / 1e4 + rounding + 1e-200
    squares *= mean_weight / solver.mean_weight
    guess = solver.grid.spread(np.sqrt(solver.pooled(squares) / solver.pooled(cells)))
    # The floor saves a slice that one huge outlier has moved from losing all its cells.
    scale = np.maximum(reader.noise_scale(coefficients, guess), 0.3 * np.sqrt(squares / cells))
    return scale, np.exp(solver.pooled(np.log(scale) * cells) / solver.pooled(cells))
