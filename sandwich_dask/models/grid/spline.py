"""The sandwich smoother, as a ``Method``."""

import json
from typing import Any

import numpy as np

from sandwich_dask.engine.passes.plan import Plan
from sandwich_dask.maths.noise.slices import NoiseBySlice
from sandwich_dask.models.grid.local.route import solve, source_of
from sandwich_dask.models.grid.noise import held, with_noise
from sandwich_dask.models.grid.problem import Problem
from sandwich_dask.models.grid.result.fit import Fit
from sandwich_dask.models.grid.result.solution import Solution
from sandwich_dask.models.inputs.noise import check_noise

_LOCAL = "local.json"
_STATISTICS = ("lam", "rss", "edf", "cells", "profiles", "typical_weight")


def plan(problem: Problem) -> Plan:
    _ = problem.fixed_lam  # refuses a width or an edf that cannot be reached
    check_noise(problem.options.noise, problem.grid.dimensions, problem.grid.slices)
    return problem.plan


def fit(problem: Problem) -> Fit:
    check_noise(problem.options.noise, problem.grid.dimensions, problem.grid.slices)
    solved, solution = solve(held(problem))
    solution = with_noise(solved, solution)
    problem.survey.release()
    return Fit(solved.grid, solution, problem.criterion, problem.array)


def keep(result: Fit, location: Any) -> None:
    """A local fit's coefficients are as large as the source, so only its numbers are kept."""
    solution = result._solution
    if (source := solution.source) is None:
        result.save(location)
        return
    numbers = {name: np.asarray(getattr(solution, name)).tolist() for name in _STATISTICS}
    settings = {name: getattr(source, name) for name in ("tolerance", "single", "holes")}
    kept = {"knots": result.knots, "numbers": numbers, "source": settings}
    kept["noise"] = None if solution.noise is None else solution.noise.to_dict()
    kept["levels"] = None if solution.levels is None else solution.levels.tolist()
    location.child(_LOCAL).write_bytes(json.dumps(kept).encode())


def resume(problem: Problem, location: Any) -> Fit:
    if text := location.child(_LOCAL).read_bytes():
        kept = json.loads(text)
        problem = problem.with_knots(kept["knots"])
        source = source_of(problem, **kept["source"])
        numbers: dict[str, Any] = {name: np.array(v) for name, v in kept["numbers"].items()}
        numbers["noise"] = kept["noise"] and NoiseBySlice.from_dict(kept["noise"])
        numbers["levels"] = kept["levels"] and np.array(kept["levels"])
        solution = Solution(None, **numbers, weighted=source.holes, source=source)
        return Fit(problem.grid, solution, problem.criterion, problem.array)

    from sandwich_dask.models.grid.result.saved import load

    stored, _ = load(location, None)
    return Fit(stored.grid, stored.solution, stored.criterion, problem.array)
