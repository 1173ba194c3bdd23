"""Trying the spline and the adaptive filter on pieces of the survey, to see which errs less."""

import math
from typing import Any, NamedTuple

import numpy as np

from sandwich_dask.engine.runtime.blas import one_blas_thread
from sandwich_dask.errors import SandwichWarning, ignoring, listener, scoped
from sandwich_dask.maths.adaptive.filter import MOST_AXES
from sandwich_dask.maths.adaptive.risk import tried
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.noise.record import CORRELATED, WHITE, Noise
from sandwich_dask.models.grid.problem import Problem, pose
from sandwich_dask.models.grid.result.surface import evaluate
from sandwich_dask.models.grid.survey import Tiles
from sandwich_dask.models.grid.unweighted import solve_unweighted
from sandwich_dask.models.grid.weighted.solve import solve_weighted
from sandwich_dask.models.inputs.options import Options

QUICK, THOROUGH = 2**16, 2**20  # cells in all
_LONGEST = 256  # along one axis of a piece, as the spline's spectrum is cubic in it
_CANDIDATES = 64
_WEIGHTED_CELLS = 2**19


class Sample(NamedTuple):
    values: AnyArray  # (count, *piece), with NaN where missing or padded
    weights: AnyArray | None
    shares: FloatArray  # (count,), with mean 1: how much of the array each piece stands for


class Trial(NamedTuple):
    """Mean squared errors, in units of the noise's variance."""

    saved: float = 0.0  # the spline's less the adaptive filter's
    doubt: float = 0.0  # the standard error of that
    spline: float = 0.0  # as its degrees of freedom imply


def sample(tiles: Tiles, cells: int, longest: int, complete: bool = False) -> Sample | None:
    """Pieces with about ``cells`` in all: the roughest, and others that span the rest."""
    sides = np.minimum(tiles.values.shape[2:], longest)
    while sides.prod() > cells / 2:
        sides[sides.argmax()] //= 2
    lattice = (*tiles.values.shape[:2], *(tiles.values.shape[2:] // sides))
    places = np.arange(math.prod(lattice))
    wanted = cells // sides.prod()
    places = np.random.default_rng(0).permutation(places)[: max(_CANDIDATES, wanted)]
    cuts: list[Any] = [
        (tile, replicate, *map(slice, at * sides, (at + np.ones_like(sides)) * sides))
        for tile, replicate, *at in zip(*np.unravel_index(places, lattice), strict=True)
    ]
    values = tiles.unpadded
    seen = np.array([np.isfinite(values[cut]).mean() for cut in cuts])
    usable = seen == 1 if complete else seen > seen.max() / 4
    if not (cuts := [cut for cut, use in zip(cuts, usable, strict=True) if use]):
        return None
    cuts.sort(key=lambda cut: _roughness(values[cut]))
    shares = tiles.shares[[cut[0] for cut in cuts]]
    if len(cuts) > wanted:
        order = np.arange(len(cuts))
        groups = [*np.array_split(order[:-1], wanted - 1), order[-1:]]
        shares = np.array([shares[group].sum() for group in groups])
        cuts = [cuts[group[len(group) // 2]] for group in groups]
    given = tiles.weights
    weights = None if given is None else np.stack([given[cut] for cut in cuts])
    return Sample(np.stack([values[cut] for cut in cuts]), weights, shares / shares.mean())


def trial(tiles: Tiles, noise: Noise, cells: int) -> Trial:
    """On so many cells. A ``QUICK`` one passes over pieces in which some are missing."""
    taken = sample(tiles, cells, _LONGEST, complete=cells <= QUICK)
    if taken is not None and np.isnan(taken.values).any():
        taken = sample(tiles, min(cells, _WEIGHTED_CELLS), _LONGEST)
    if taken is None or not noise.sd:
        return Trial()
    values, seen = taken.values.astype(float), np.isfinite(taken.values)
    spline, passed = _spline(values, noise)
    adaptive, covariances = tried(values, noise)
    own = noise.variance(spline) * passed
    saved = (values - spline) ** 2 + 2 * own - (values - adaptive) ** 2 - 2 * covariances
    shares = taken.shares.reshape(-1, *[1] * (values.ndim - 1))
    total = noise.sd**2 * float((shares * seen).sum())
    spread = 2 * noise.sd * math.sqrt(np.sum((shares * (adaptive - spline)) ** 2, where=seen))
    gain, error = (float(np.sum(shares * terms, where=seen)) / total for terms in (saved, own))
    return Trial(gain, spread / total, error)


def tiles_to_try(problem: Problem) -> Tiles | None:
    """Some that the spline reads anyway, unless the options rule the adaptive method out."""
    survey, chosen = problem.survey, all(given.option is None for given in problem.smoothness)
    plain = chosen and problem.weights is None and not problem.options.robust
    if not (plain and 2 <= len(problem.grid.axes) <= MOST_AXES):
        return None
    some = survey.glance if problem.thinned or problem.may_be_local else survey.brief
    return some.tiles(next(survey.slices()))


def adaptive_looks_better(tiles: Tiles, noise: Noise) -> bool:
    """Whether the adaptive filter would probably leave a tenth less error than the spline."""
    with one_blas_thread():
        found = trial(tiles, noise, QUICK)
    return found.saved - 2 * found.doubt > (1 - 0.9**2) * found.spline > 0


def _spline(values: AnyArray, noise: Noise) -> tuple[AnyArray, float]:
    """Its fit to the pieces, and each cell's covariance with its result, over its variance."""
    options = Options(noise=noise if noise.kind == CORRELATED else WHITE)
    small = pose(values, range(1, values.ndim), options)
    with scoped(listener, None), ignoring(SandwichWarning):
        solution = solve_unweighted(small) or solve_weighted(small)
        fitted = evaluate(small.grid, solution)
    gain = 1.0
    for k, (axis, lam) in enumerate(zip(small.grid.axes, solution.lam, strict=True)):
        kept = axis.spectrum.shrinkage(lam)
        gain *= kept @ noise.powers(k, len(axis), len(kept)) / kept.sum()
    return fitted, float(gain * solution.edf / solution.cells)


def _roughness(piece: AnyArray) -> float:
    lines = np.moveaxis(piece, np.argmax(piece.shape), 0)
    steps = np.square(lines[2::4] - lines[:-2:4], dtype=float)
    return float(np.nansum(steps) / max(np.isfinite(steps).sum(), 1))
