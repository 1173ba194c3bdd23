"""From a problem to its solution, by the global path or the local one."""

import math
from dataclasses import replace

import numpy as np

from sandwich_dask.errors import (
    InputError,
    KnotsWarning,
    warn,
)
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.pspline import response
from sandwich_dask.maths.pspline.axis import MOST_KNOTS, P_SPLINE
from sandwich_dask.maths.pspline.stretch import halo
from sandwich_dask.maths.weighted.variance import at_unit_weight
from sandwich_dask.models.grid import knots
from sandwich_dask.models.grid.advice import advise, held_back
from sandwich_dask.models.grid.local.choice import Choice, choose
from sandwich_dask.models.grid.noise import leeway
from sandwich_dask.models.grid.problem import ALL_MISSING, Problem, require_weighable
from sandwich_dask.models.grid.result.local import Source
from sandwich_dask.models.grid.result.solution import Solution
from sandwich_dask.models.grid.result.surface import evaluate
from sandwich_dask.models.grid.smoothness import Smoothness
from sandwich_dask.models.grid.unweighted import solve_unweighted
from sandwich_dask.models.grid.weighted.solve import solve_weighted

_LARGEST_BOX = 2**24  # cells of four halos a side, past which the global path is cheaper
_COARSE_COEFFICIENTS = 2**18


def solve(problem: Problem) -> tuple[Problem, Solution]:
    """Read the data now. The problem comes back with the knots that the data called for."""
    if not (problem.thinned or problem.may_be_local):
        holed, survey = replace(problem, has_holes=True), problem.survey.brief
        if not (holed.may_be_local and np.isnan(survey.tiles(next(survey.slices())).values).any()):
            return problem, _solve_globally(problem)
        problem = holed

    # A smooth field is told from a few tiles, and the whole array's fit will show what they missed.
    glanced = replace(problem, survey=problem.survey.glance)
    if (
        problem.may_be_local
        or problem.survey.is_whole
        or not _is_plainly_smooth(glanced, choice := choose(glanced))
    ):
        choice = choose(problem)
        # With every lam given, a closer look would cost a whole read for sigma alone.
        settled = _suffice(problem, choice) or not np.isnan(problem.fixed_lam).any()
        if choice.doubtful.any() and not (settled and choice.varies.all()):
            problem, choice = _look_closer(problem, choice)
    else:
        problem = glanced
    solution = None
    if problem.thinned and _suffice(problem, choice):
        with held_back() as doubts:
            solution = _solve_globally(problem, choice)
        if not choice.padded.any() and _lost_detail(problem, solution, choice):
            problem, choice = _look_closer(problem, choice)
            suspicious = _lost_detail(problem, solution, choice)
            if problem.knots_are_open and not _suffice(problem, choice, suspicious):
                solution = None
    if solution is None:
        if problem.knots_are_open:
            problem = problem.with_knots(_knots(problem, choice))
        with held_back() as doubts:
            if problem.may_be_local and _halo_will_do(problem, choice):
                solution = _local_solution(problem, choice)
            else:
                solution = _solve_globally(problem, choice)

    if lost := _unheld_detail(problem, choice):
        doubts = [KnotsWarning(lost), *(d for d in doubts if not isinstance(d, KnotsWarning))]
    for doubt in doubts:
        warn(str(doubt), type(doubt))
    return problem, solution


def needs_more_knots(problem: Problem) -> bool:
    """Whether the survey, which is read now, finds detail that the thinned knots would lose."""
    return (
        bool(problem.thinned) and problem.knots_are_open and not _suffice(problem, choose(problem))
    )


def source_of(problem: Problem, tolerance: float, single: bool, holes: bool) -> Source:
    """What a local fit keeps. With ``fill``, this makes a coarse fit of the whole array now."""
    coarse = coarse_surface(problem) if problem.options.fill else None
    arrays = problem.array, problem.mask, problem.weights
    if isinstance(problem.array, np.ndarray):
        # The caller may go on to change them, which must not change the fit.
        arrays = tuple(
            a.copy() if isinstance(a, np.ndarray) and a.flags.writeable else a for a in arrays
        )  # type: ignore[assignment]
    return Source(*arrays, coarse, bool(problem.options.robust), tolerance, single, holes)


def _solve_globally(problem: Problem, choice: Choice | None = None) -> Solution:
    problem = problem if choice is None else _as_surveyed(problem, choice)
    has_holes = problem.weighted or (choice is not None and (choice.observed < 1).any())
    if has_holes or (solution := solve_unweighted(problem)) is None:
        require_weighable(problem, "the missing cells that the array has")
        return solve_weighted(problem)
    advise(problem, solution)
    return solution


def _look_closer(problem: Problem, choice: Choice) -> tuple[Problem, Choice]:
    if problem.survey.is_whole or problem.survey.census is not None:
        return problem, choice
    problem = replace(problem, survey=problem.survey.refocused())
    return problem, choose(problem)


def _spacing(choice: Choice, trusting: bool) -> FloatArray:
    """The least over the slices. ``trusting`` takes no detail in a tile for none at any scale."""
    spacing = np.where(choice.wider & trusting, np.inf, choice.spacing)
    return np.asarray(spacing.reshape(-1, spacing.shape[-1]).min(0))


def _suffice(problem: Problem, choice: Choice, suspicious: bool = False) -> bool:
    """Whether the knots that the shape gave hold all the detail of the survey."""
    allowed = _spacing(choice, not suspicious)
    return not problem.may_be_local and all(
        problem.grid.axes[i].spacing <= allowed[i] for i in problem.thinned
    )


def _is_plainly_smooth(problem: Problem, choice: Choice) -> bool:
    return _suffice(problem, choice) and bool(choice.varies.all() and not choice.padded.any())


def _lost_detail(problem: Problem, solution: Solution, choice: Choice) -> bool:
    """Whether the whole array's fit strains at its knots, or leaves more than the tiles' noise."""
    plain = at_unit_weight(problem.grid.axes, solution.lam, _weight(choice))
    for i in problem.thinned:
        axis, lam = problem.grid.axes[i], np.nanmin(plain[..., i])
        if knots.widest_spacing(axis, lam) < 0.75 * axis.spacing:
            return True
    variance = solution.rss / np.maximum(solution.cells - solution.edf, 1)
    chance = np.maximum(4 * np.sqrt(2 / np.maximum(choice.cells, 1)), 0.003)
    chance += leeway(problem, solution, choice.cells)
    return bool(np.any(variance > choice.variance * (1 + chance)))


def _knots(problem: Problem, choice: Choice) -> list[int]:
    return [
        knots.for_spacing(axis, spacing) if given.leaves_knots(axis) else axis.knots
        for axis, given, spacing in zip(
            problem.grid.axes, problem.smoothness, _spacing(choice, False), strict=True
        )
    ]


def _unheld_detail(problem: Problem, choice: Choice) -> str | None:
    """A warning, if given ``knots`` or ``lam``, or uneven coordinates, leave too few knots."""
    axes = problem.grid.axes
    short = {
        given.label: axis
        for axis, given, spacing in zip(
            axes, problem.smoothness, _spacing(choice, True), strict=True
        )
        if given.option is None and axis.spacing > 1.5 * spacing
    }
    if not short:
        return None
    better = tuple(map(max, (axis.knots for axis in axes), _knots(problem, choice)))
    way = f"Leave out knots and lam, or try knots={better}."
    if any(axis.knots == axis.most_knots for axis in short.values()):
        way = "The samples crowd into few of the equal segments: give coords on a more even scale."
    return (
        f"The data has finer detail along {', '.join(short)} than the knots can hold, and it is "
        f"lost. {way}"
    )


def _lam(problem: Problem, choice: Choice) -> FloatArray:
    chosen = choice.strength / [axis.stiffness for axis in problem.grid.axes]
    return np.where(np.isnan(problem.fixed_lam), chosen, problem.fixed_lam)


def _weight(choice: Choice) -> float:
    """A typical cell's. The larger it is, the less a given ``lam`` smooths."""
    return float(np.median(choice.weight[choice.cells > 0])) if choice.cells.any() else 1.0


def _as_surveyed(problem: Problem, choice: Choice) -> Problem:
    """With the survey's ``lam`` if there is padding, which the global path takes for data."""
    if not choice.padded.any():
        return problem
    lams = np.moveaxis(_lam(problem, choice), -1, 0)
    labels = (given.label for given in problem.smoothness)
    return replace(problem, smoothness=tuple(map(Smoothness, ["lam"] * len(lams), lams, labels)))


def _tolerance(problem: Problem, choice: Choice) -> float:
    """For the halo: the brightest cell seen then moves a result by 0.2% of the noise sd."""
    contrast = np.maximum(choice.high - choice.low, 1e-300)
    share = np.min(0.002 * np.sqrt(choice.variance) / contrast, where=choice.cells > 0, initial=1)
    return float(
        np.clip(share, *((1e-7, 2e-5) if problem.grid.dtype.itemsize < 8 else (1e-10, 1e-7)))
    )


def _halo_will_do(problem: Problem, choice: Choice) -> bool:
    axes, tolerance = problem.grid.axes, _tolerance(problem, choice)
    if max(axis.knots for axis in axes) > MOST_KNOTS:
        return True
    lams = at_unit_weight(axes, _lam(problem, choice), _weight(choice))
    lams = lams.reshape(-1, len(axes)).max(0)
    halos = [halo(axis, lam, tolerance) for axis, lam in zip(axes, lams, strict=True)]
    pairs = list(zip(axes, halos, strict=True))
    return bool(
        math.prod(min(4 * cells, len(axis)) for axis, cells in pairs) <= _LARGEST_BOX
        and all(cells <= len(axis) for axis, cells in pairs)
        and max(lam / axis.spacing for axis, lam in zip(axes, lams, strict=True)) < 1e9
    )


def _local_solution(problem: Problem, choice: Choice) -> Solution:
    """No more is read: the statistics are the survey's, scaled to the whole array."""
    grid, lam = problem.grid, _lam(problem, choice)
    if not choice.observed.any():
        raise InputError(ALL_MISSING)
    cells = choice.observed * math.prod(grid.shape) / math.prod(grid.slices)
    plain = at_unit_weight(grid.axes, lam, _weight(choice))
    edf = cells * math.prod(
        response.edf(a, plain[..., i]) / len(a) for i, a in enumerate(grid.axes)
    )
    profiles = choice.profiles.copy()
    profiles[..., 0, :] /= np.array([[axis.stiffness] for axis in grid.axes])
    largest: AnyArray = np.maximum(choice.high, -choice.low)
    single = bool(np.all(largest < 3000 * np.sqrt(choice.variance), where=choice.cells > 0))
    holes = problem.weighted or bool((choice.observed < 1).any())
    source = source_of(problem, _tolerance(problem, choice), single, holes)
    rss = choice.variance * (cells - edf)
    solution = Solution(None, lam, rss, edf, cells, profiles, weighted=holes, source=source)
    advise(problem, replace(solution, lam=plain))
    return replace(solution, typical_weight=_weight(choice))


def coarse_surface(problem: Problem) -> AnyArray:
    """For the depths of large holes, which no halo reaches across. Lazy if the input is."""
    axes = problem.grid.axes
    counts = knots.with_defaults(
        [None if axis.kind == P_SPLINE else axis.knots for axis in axes],
        [min(axis.knots, 512) if axis.kind == P_SPLINE else axis.knots for axis in axes],
        [axis.degree for axis in axes],
        _COARSE_COEFFICIENTS,
    )
    coarse = problem.with_knots(counts)
    given = (
        Smoothness("lam", np.array(axis.spacing ** (2 * axis.penalty_order) / axis.stiffness), "")
        for axis in coarse.grid.axes
    )
    options = replace(problem.options, robust=False)
    coarse = replace(coarse, smoothness=tuple(given), options=options)
    with held_back():
        return evaluate(coarse.grid, _solve_globally(coarse))  # type: ignore[no-any-return]
