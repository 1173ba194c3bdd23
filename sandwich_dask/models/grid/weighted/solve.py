"""Fitting around missing cells, with weights, or robustly."""

import math
from dataclasses import replace

import numpy as np

from sandwich_dask.engine.weighted import bisquare
from sandwich_dask.errors import ConvergenceWarning, warn
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.weighted.equations import TOLERANCE
from sandwich_dask.models.grid.advice import advise
from sandwich_dask.models.grid.problem import Problem
from sandwich_dask.models.grid.result.errors import EXACT_CELLS, bin_counts
from sandwich_dask.models.grid.result.solution import Solution
from sandwich_dask.models.grid.weighted import imputation
from sandwich_dask.models.grid.weighted.gaps import level_gaps
from sandwich_dask.models.grid.weighted.reader import Reader
from sandwich_dask.models.grid.weighted.refinement import refine
from sandwich_dask.models.grid.weighted.robust import reweigh
from sandwich_dask.models.grid.weighted.solver import CoreSolver, Solver


def solve_weighted(problem: Problem) -> Solution:
    """Read the data now and fit it: once, or for a robust fit twice more in each round."""
    options, reader = problem.options, Reader(problem)
    doubts: list[str] = []
    if options.robust:
        solver, found, doubts = reweigh(problem, reader)
    else:
        solver, found = imputation.begin(problem, reader, reader.observe())
    if reader.small and isinstance(solver, CoreSolver):
        refine(problem, solver, found)
    for doubt in doubts + _finish(problem, solver, found.edf):
        warn(doubt, ConvergenceWarning)

    cells = solver.cells
    rss = solver.pooled(solver.rss()) / (bisquare.SHRINKAGE if options.robust else 1)
    coefficients, typical = solver.coefficients(), float(solver.observed.weight.sum() / cells.sum())
    exact = reader.small and not reader.cellwise
    edf = np.clip(solver.edf(1e-3 if exact else 0.02, problem.most_steps), 0, cells)
    observed, moved = solver.observed, solver.lam
    del solver
    if reader.has_holes and (options.fill or problem.small):
        coefficients = level_gaps(
            problem.grid, reader.layout, observed, coefficients, moved, typical
        )
    coefficients = reader.as_given(coefficients)
    lam = np.where(np.isnan(problem.fixed_lam) & (cells == 0)[..., None], np.nan, moved)
    # The curves are the imputed data's, moved to pass through the fit's own lam and score.
    curves = found.profiles
    with np.errstate(divide="ignore", invalid="ignore"):
        curves[..., 0, :] *= np.nan_to_num(lam / found.lam, nan=1.0)[..., None]
        score = np.vectorize(problem.criterion.log_score)(rss, edf, np.maximum(cells, 1))
        curves[..., 1, :] += np.where(np.isfinite(score), score, np.nan)[..., None, None]
    packed = None if options.fill else reader.packed(observed)
    solution = Solution(coefficients, lam, rss, edf, cells, curves, packed, weighted=True)
    large = math.prod(problem.grid.shape) > EXACT_CELLS
    weights = reader.weights(observed, bin_counts(problem.grid, lam, typical) if large else {})
    solution = replace(solution, weights=weights, typical_weight=typical)
    advise(problem, replace(solution, lam=lam / found.factor[..., None]))
    return solution


def _finish(problem: Problem, solver: Solver, edf: FloatArray) -> list[str]:
    """Iterate to the end, and give a warning's text if that is short of the tolerance."""
    grid, most = problem.grid, problem.most_steps
    # An error of a tenth of the fit's own standard error adds 1% to its variance.
    tenth = np.sqrt(imputation.risk_unit(edf, solver.cells)) / 10
    size = math.prod(grid.shape) // math.prod(grid.slices)
    aim = np.clip(TOLERANCE * size / 2**21, 1e-6, np.maximum(tenth, 1e-6))
    tolerance, unseen = max(TOLERANCE, float(aim.max())), 1e-2 if problem.options.fill else 1e-4
    # Digits beyond the tolerance are taken only while they are cheap.
    cheap = min(most // 4, max(2**24 // math.prod(grid.shape), 5))
    solver.settle(grid.spread(aim), cheap, unseen)
    solver.settle(tolerance, most - cheap, unseen)
    if (shortfall := solver.shortfall()) <= tolerance:
        return []
    return [
        f"The solver stopped after {most} steps with an error of about {shortfall:.1%} of the "
        f"noise sd on the observed cells, and its tolerance is {tolerance:.1%}. Smooth more, "
        "give fewer knots or more even weights, or raise sandwich.solver-steps in dask's "
        "configuration."
    ]
