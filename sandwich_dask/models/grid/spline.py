"""The sandwich smoother, as a ``Method``."""

from typing import Any

from sandwich_dask.engine.passes.plan import Plan
from sandwich_dask.models.grid.advice import advise
from sandwich_dask.models.grid.problem import Problem, require_weighable
from sandwich_dask.models.grid.result.fit import Fit
from sandwich_dask.models.grid.unweighted import solve_unweighted
from sandwich_dask.models.grid.weighted.solve import solve_weighted


def plan(problem: Problem) -> Plan:
    _ = problem.fixed_lam  # refuses a width or an edf that cannot be reached
    return problem.plan


def fit(problem: Problem) -> Fit:
    cost = plan(problem)
    if problem.grid.chunks is not None:
        cost.warn_of_huge_chunks()
    solution = None if problem.weighted else solve_unweighted(problem)
    if solution is None:
        require_weighable(problem, "the missing cells that the array has")
        solution = solve_weighted(problem)
    else:
        advise(problem, solution)
    return Fit(problem.grid, solution, problem.criterion, problem.array)


def keep(result: Fit, location: Any) -> None:
    result.save(location)


def resume(problem: Problem, location: Any) -> Fit:
    from sandwich_dask.models.grid.result.saved import load

    stored, _ = load(location, None)
    return Fit(stored.grid, stored.solution, stored.criterion, problem.array)
