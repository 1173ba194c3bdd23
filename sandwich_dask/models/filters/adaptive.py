"""The adaptive filter, as a ``Method``. Where the spline errs less, the result is the spline's."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.windows import Region
from sandwich_dask.engine.halo.columns import Reach
from sandwich_dask.engine.halo.plan import HaloPlan
from sandwich_dask.engine.passes.plan import Plan
from sandwich_dask.engine.weighted.observed import as_flags
from sandwich_dask.errors import InputError
from sandwich_dask.maths.adaptive.filter import MOST_AXES, Adaptive
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.noise.record import CORRELATED
from sandwich_dask.maths.noise.slices import NoiseBySlice
from sandwich_dask.models.filters import result
from sandwich_dask.models.filters.result import Filtered, own_part
from sandwich_dask.models.grid import spline
from sandwich_dask.models.grid.local.route import coarse_surface
from sandwich_dask.models.grid.noise import noise_of, noises_of
from sandwich_dask.models.grid.problem import Problem
from sandwich_dask.models.grid.result.fit import Fit
from sandwich_dask.models.grid.trial import QUICK, THOROUGH, trial

_TRIED_SLICES = 4
_COMPILED_CELLS = 2**25  # from which the compiled loops repay their loading
_THIN = 24  # an axis no longer than this may be taken whole
_COPIES = 6  # of a box, that the filter holds at once


@dataclass(frozen=True, eq=False)
class OnBoxes:
    adaptive: Adaptive
    positions: tuple[int, ...]  # of the smoothed axes, in the filter's order
    order: tuple[int, ...]  # the same, counted among them
    noise: NoiseBySlice
    levels: FloatArray  # (*slices,): a typical value
    dtype: np.dtype[Any]
    has_mask: bool
    fill: bool  # the last of the arrays is then a coarse surface

    @property
    def reach(self) -> Mapping[int, Reach]:
        return {k: functools.partial(self.adaptive.reach, i) for i, k in enumerate(self.positions)}

    def __call__(
        self, index: tuple[int, ...], region: Region, box: Region, *cells: AnyArray
    ) -> AnyArray:
        values = cells[0].astype(self.dtype, copy=False)
        if self.has_mask:
            values = np.where(as_flags(cells[1]), values, np.nan)
        last = range(-len(self.positions), 0)
        moved = np.moveaxis(values, self.positions, last)
        shape = (-1, *moved.shape[last.start :])
        far = np.moveaxis(cells[-1], self.positions, last).reshape(shape) if self.fill else None
        noise = self.noise[index]
        lags = tuple(noise.autocorrelation[i] for i in self.order)
        out = self.adaptive(
            moved.reshape(shape),
            [box[k] for k in self.positions],
            [region[k] for k in self.positions],
            replace(noise, autocorrelation=lags),
            float(self.levels[index]),
            far,
        )
        out = np.moveaxis(
            out.reshape(moved.shape[: last.start] + out.shape[1:]), last, self.positions
        )
        if self.fill or (seen := np.isfinite(values[own_part(region, box)])).all():
            return out
        return np.where(seen, out, np.nan)


@dataclass(frozen=True, eq=False)
class BySpline:
    """The spline's result, which says that it stands in for the filter's."""

    fit: Fit

    def fitted(self, *, chunks: Any = None) -> Any:
        return self.fit.fitted(chunks=chunks)

    def summary(self) -> dict[str, Any]:
        return self.fit.summary() | {"method": "adaptive", "used": "sandwich"}

    def plot(self, path: Any = None, *, data: Any = None) -> Any:
        return self.fit.plot(path, data=data)


def plan(problem: Problem) -> Plan:
    _check(problem)
    own = problem.halo_plan([0] * len(problem.grid.axes), _COPIES * problem.grid.dtype.itemsize)
    assert isinstance(own, HaloPlan)
    return replace(own, reach=_on_boxes(problem, NoiseBySlice((), ()), np.zeros(())).reach)


def fit(problem: Problem) -> Filtered | BySpline:
    """Read the survey now, and the whole array too if the survey finds a smooth field or little."""
    _check(problem)
    wins = _wins(problem)
    if not (wins or problem.survey.is_whole):
        # A small specimen may lie between the tiles.
        problem = replace(problem, survey=problem.survey.refocused())
        wins = _wins(problem)
    if not wins:
        return BySpline(spline.fit(problem))
    levels = np.zeros(problem.grid.slices)
    for index in problem.survey.slices():
        noise_of(problem, index)
        some = problem.survey.tiles(index).values.ravel()[::61]
        levels[index] = np.median(some[seen]) if (seen := np.isfinite(some)).any() else 0
    problem.survey.release()
    return _result(problem, noises_of(problem), levels)


def keep(smoothed: Filtered | BySpline, location: Any) -> None:
    if isinstance(smoothed, BySpline):
        spline.keep(smoothed.fit, location)
    else:
        result.keep(smoothed, location)


def resume(problem: Problem, location: Any) -> Filtered | BySpline:
    if (kept := result.kept_at(location)) is None:
        return BySpline(spline.resume(problem, location))
    return _result(problem, kept["noise"], np.array(kept["levels"]))


def _wins(problem: Problem) -> bool:
    """Whether the filter errs less than the spline, over a few of the slices along ``per``."""
    slices = list(problem.survey.slices())
    groups = np.array_split(np.arange(len(slices)), min(len(slices), _TRIED_SLICES))
    saved = variance = 0.0
    for index in (slices[group[len(group) // 2]] for group in groups):
        tiles, noise = problem.survey.tiles(index), noise_of(problem, index)
        found = trial(tiles, noise, QUICK)
        # Small pieces handicap a wide spline, so they settle only a clear case.
        if found.saved <= 4 * found.doubt + 0.1 * found.spline:
            found = trial(tiles, noise, THOROUGH)
        saved, variance = saved + found.saved, variance + found.doubt**2
    return saved > math.sqrt(variance)


def _result(problem: Problem, noise: NoiseBySlice, levels: FloatArray) -> Filtered:
    arrays = problem.array, problem.mask, coarse_surface(problem) if problem.options.fill else None
    return Filtered(
        problem,
        _on_boxes(problem, noise, levels),
        tuple(a for a in arrays if a is not None),
        noise,
        {"used": "adaptive"},
        {"levels": levels.tolist()},
    )


def _on_boxes(problem: Problem, noise: NoiseBySlice, levels: FloatArray) -> OnBoxes:
    grid, axes = problem.grid, problem.grid.axes
    order = sorted(range(len(axes)), key=lambda i: (len(axes[i]) > _THIN, grid.positions[i]))
    adaptive = Adaptive(
        tuple(len(axes[i]) for i in order),
        tuple(axes[i].period is not None for i in order),
        correlated=any(one.kind == CORRELATED for one in noise.flat),
        compiled=math.prod(grid.shape) >= _COMPILED_CELLS,
    )
    positions, has_mask = tuple(grid.positions[i] for i in order), problem.mask is not None
    fill = bool(problem.options.fill)
    return OnBoxes(adaptive, positions, tuple(order), noise, levels, grid.dtype, has_mask, fill)


def _check(problem: Problem) -> None:
    result.refuse(problem, "fwhm", "weights")
    if (count := sum(len(axis) > 1 for axis in problem.grid.axes)) > MOST_AXES:
        raise InputError(
            f"{count} dimensions are smoothed, and the limit of method 'adaptive' is {MOST_AXES}. "
            "Name those to smooth."
        )
