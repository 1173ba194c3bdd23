"""The Gaussian filter, as a ``Method``."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.windows import Region
from sandwich_dask.engine.halo.columns import Margin
from sandwich_dask.engine.passes.plan import Plan
from sandwich_dask.engine.weighted.observed import weigh_cells
from sandwich_dask.errors import InputError, UndersmoothingWarning, warn
from sandwich_dask.maths.kernel.mean import FWHM_PER_SD, Taps, UnevenGaussian, local_mean
from sandwich_dask.maths.kernel.risk import least_risk
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.noise.slices import NoiseBySlice
from sandwich_dask.maths.pspline.axis import Axis
from sandwich_dask.models.filters.result import Filtered, keep, kept_at, own_part, refuse
from sandwich_dask.models.grid.noise import noise_of, noises_of
from sandwich_dask.models.grid.problem import ALL_MISSING, Problem
from sandwich_dask.models.grid.trial import sample

__all__ = ["fit", "keep", "plan", "resume"]

_SAMPLE_CELLS, _LONGEST = 2**20, 2**11
_USUAL_SD = 2  # in samples: for the plan, where the data has yet to choose
_BARELY_SD, _WIDEST_SD = 0.35, 2**14  # the first leaves a cell 97% of its weight


@dataclass(frozen=True, eq=False)
class Gaussian:
    axes: Mapping[int, Axis]
    sds: FloatArray  # (*slices, d), in steps between samples
    reach: Mapping[int, Margin]
    dtype: np.dtype[Any]
    has_mask: bool
    fill: bool

    def __call__(
        self, index: tuple[int, ...], region: Region, box: Region, *cells: AnyArray
    ) -> AnyArray:
        pairs = zip(self.axes.items(), self.sds[index], strict=True)
        kernels = {k: _kernel(axis, sd) for (k, axis), sd in pairs}
        values = cells[0].astype(self.dtype, copy=False)
        if len(cells) == 1 and np.isfinite([values.min(), values.max()]).all():
            return local_mean(values, None, kernels, box, region)
        values, used, weights = weigh_cells(self.has_mask, region, values, *cells[1:])
        # Only the ratios of weights matter, and those of any size must fit the precision.
        weights = used if weights is None else weights / (weights.max() or 1)
        out = local_mean(values, weights, kernels, box, region)
        if not self.fill:
            out[~used[own_part(region, box)]] = np.nan
        return out


def plan(problem: Problem) -> Plan:
    sds = np.nan_to_num(_given(problem), nan=_USUAL_SD)
    halos = [_kernel(axis, sd).radius for axis, sd in zip(problem.grid.axes, sds, strict=True)]
    return problem.halo_plan(halos, problem.grid.dtype.itemsize * (7 if problem.weighted else 3))


def fit(problem: Problem) -> Filtered:
    """With every ``fwhm`` given, nothing is read."""
    given, survey = _given(problem), problem.survey
    sds = np.tile(given, (*problem.grid.slices, 1))
    if not np.isnan(given).any():
        return _result(problem, sds, None)
    for index in survey.slices():
        noise = noise_of(problem, index)
        if taken := sample(survey.tiles(index), _SAMPLE_CELLS, _LONGEST):
            sds[index] = least_risk(taken.values, taken.weights, noise, given)
    if np.isnan(sds).any(axis=-1).all():
        raise InputError(ALL_MISSING)
    survey.release()
    sds, noises = np.nan_to_num(sds), noises_of(problem)
    if 0 < sds[..., np.isnan(given)].max() < _BARELY_SD:
        warn(
            "The data called for almost no smoothing: it has little noise, or noise that looks "
            "like detail. To set the amount yourself, give fwhm.",
            UndersmoothingWarning,
        )
    return _result(problem, sds, noises)


def resume(problem: Problem, location: Any) -> Filtered:
    kept = kept_at(location)
    assert kept is not None
    return _result(problem, np.array(kept["sds"]), kept["noise"])


def _result(problem: Problem, sds: FloatArray, noise: NoiseBySlice | None) -> Filtered:
    grid, by_axis = problem.grid, np.moveaxis(sds, -1, 0)
    axes = dict(zip(grid.positions, grid.axes, strict=True))
    reach, widths = {}, {}
    for (k, axis), own in zip(axes.items(), by_axis, strict=True):
        reach[k] = Margin(_kernel(axis, own.max()).radius, len(axis), axis.period is not None)
        widths[str(grid.dimensions.name(k))] = (own * _step(axis) * FWHM_PER_SD).tolist()
    has_mask, fill = problem.mask is not None, bool(problem.options.fill)
    return Filtered(
        problem,
        Gaussian(axes, sds, reach, grid.dtype, has_mask, fill),
        tuple(a for a in (problem.array, problem.mask, problem.weights) if a is not None),
        noise,
        {"fwhm": widths},
        {"sds": sds.tolist()},
    )


def _given(problem: Problem) -> FloatArray:
    """Each axis's sd, in steps between samples, or NaN where it is to be chosen."""
    refuse(problem)
    sds = []
    for axis, given in zip(problem.grid.axes, problem.smoothness, strict=True):
        sds.append(given.value / FWHM_PER_SD / _step(axis) if len(axis) > 1 else 0.0)
        if sds[-1] > (most := min(_WIDEST_SD, 16 * len(axis))):
            raise InputError(
                f"fwhm for {given.label} is {given.value:g}, and the limit there is "
                f"{most * FWHM_PER_SD * _step(axis):.4g}. Check its unit, or give less."
            )
    return np.array(sds)


def _step(axis: Axis) -> float:
    return abs(float(axis.x[-1] - axis.x[0])) / (len(axis) - 1) if len(axis) > 1 else 1.0


def _kernel(axis: Axis, sd: float) -> Taps | UnevenGaussian:
    if not sd or (axis.is_even and (axis.period is None or _closes(axis))):
        return Taps.gaussian(sd)
    return UnevenGaussian(np.abs(axis.x - axis.x[0]), sd * _step(axis), axis.period)


def _closes(axis: Axis) -> bool:
    """Whether one more step leads from the last sample of a cycle to the first."""
    return math.isclose(axis.period or 0, len(axis) * _step(axis), abs_tol=0.01 * _step(axis))
