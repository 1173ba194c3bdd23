"""Standard errors of a fit and its derivatives: sigma times the root of the posterior variance."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np

from sandwich_dask.engine.graph.chunked import as_dask, map_located, normalised
from sandwich_dask.engine.graph.windows import Chunks, Region
from sandwich_dask.engine.halo.mapping import map_halo
from sandwich_dask.engine.passes.rotate import part_of
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.engine.weighted import holes
from sandwich_dask.engine.weighted.bins import Bins, binned
from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.linalg.flat import flat, unrepeated
from sandwich_dask.maths.pspline import response
from sandwich_dask.maths.pspline.axis import P_SPLINE, Axis
from sandwich_dask.maths.pspline.stretch import Stretch, around, halo
from sandwich_dask.maths.weighted.posterior import modes_that_matter, posterior_variance
from sandwich_dask.maths.weighted.sweep import Line, strength_of_lam, swept_variance
from sandwich_dask.maths.weighted.variance import Uniform
from sandwich_dask.models.grid.result import surface
from sandwich_dask.models.grid.result.local import slices_of
from sandwich_dask.models.grid.result.solution import Grid, Solution

EXACT_CELLS = 2**20
_EXACT_WORK = 2100**3  # the cube of the modes, summed over the slices
_BINS_PER_SD = 2.5
_TILE_BITS = 19
_TOLERANCE = 1e-3  # of the halo
_STRENGTHS = 1e-8, 1e8  # beyond which banded solves lose their digits


def standard_error(grid: Grid, solution: Solution, orders: Sequence[int], chunks: Any) -> Any:
    """Lazy if the input was, or if ``chunks`` are given; NaN where the fitted values are."""
    chunks = grid.chunks if chunks is None else normalised(chunks, grid.shape, grid.dtype)
    sd, source = solution.error_sd(grid), solution.source
    if source is not None and source.may_have_holes:
        solution = surface.with_weights(grid, solution)
    elif not solution.weighted:
        return _of_complete_data(grid, solution, orders, sd, chunks)
    if solution.weights is None:
        raise InputError(
            "This fit was saved by a release that did not keep its weights, which standard_error "
            "needs. Fit the data again."
        )
    errors = _exactly(grid, solution, orders, sd, chunks)
    if errors is None:
        errors = _locally(grid, solution, orders, sd, chunks)
    if solution.holes is None and len(grid.axes) < len(grid.shape):
        # A slice with no cells is not filled.
        return errors + 0 * surface.evaluate(grid, solution, chunks=chunks)
    return errors


def bin_counts(grid: Grid, lam: FloatArray, typical: float) -> dict[int, int]:
    """How many bins of the weights the narrowest slice's smoother needs along each axis."""
    narrowest = np.fmin.reduce(lam.reshape(-1, len(grid.axes)))
    sds = Uniform(grid.axes, narrowest, typical).sds
    return dict(zip(grid.positions, map(_bin_count, grid.axes, sds), strict=True))


def _bin_count(axis: Axis, sd: float) -> int:
    return -(-len(axis) // max(int(sd / _BINS_PER_SD), 1))


def _of_complete_data(
    grid: Grid, solution: Solution, orders: Sequence[int], sd: FloatArray, chunks: Chunks | None
) -> Any:
    """An outer product, so the core is not needed."""
    factors = [sd]
    for i, (k, axis) in enumerate(zip(grid.positions, grid.axes, strict=True)):
        leverage = response.leverage(axis, solution.lam[..., i], orders[i])
        factors.append(grid.spread(np.sqrt(np.maximum(leverage, 0)), k))
    function = functools.partial(_outer, factors, grid.dtype)
    if chunks is None:
        return function(tuple(slice(0, n) for n in grid.shape))
    places = da.zeros([len(sizes) for sizes in chunks], chunks=1, dtype=bool)
    return map_located("error", function, places, at=chunks, chunks=chunks, dtype=grid.dtype)


def _outer(factors: Sequence[FloatArray], dtype: Any, region: Region, *_: Any) -> AnyArray:
    out = np.empty([part.stop - part.start for part in region], dtype)
    *rest, last = (part_of(factor, region) for factor in factors)
    return np.multiply(functools.reduce(np.multiply, rest), last, out=out)


def _exactly(
    grid: Grid, solution: Solution, orders: Sequence[int], sd: FloatArray, chunks: Chunks | None
) -> Any:
    """Now, from each slice's dense equations; None unless few modes matter."""
    if math.prod(grid.shape) > EXACT_CELLS or max(axis.knots for axis in grid.axes) > 2048:
        return None
    carried = [k for k in range(len(grid.shape)) if k not in grid.positions]
    lam = np.nan_to_num(solution.lam, nan=1e30)
    modes = modes_that_matter(
        grid.axes, lam.reshape(-1, len(grid.axes)).min(0), solution.typical_weight
    )
    most = int((_EXACT_WORK / math.prod(grid.shape[k] for k in carried)) ** (1 / 3))
    if modes > most or most < 100:
        return None
    order, weights = [*carried, *grid.positions], solution.weights
    weights = (weights if isinstance(weights, np.ndarray) else compute(weights)[0]).transpose(order)
    variance, samples = np.full(weights.shape, np.nan), [axis.x for axis in grid.axes]
    for index in np.ndindex(weights.shape[: len(carried)]):
        if weights[index].any():
            own = lam[tuple(index[carried.index(k)] for k in grid.per)]
            cells = weights[index].astype(float)
            variance[index] = posterior_variance(grid.axes, own, cells, samples, most, orders)
    variance[(weights == 0) & (solution.holes is not None)] = np.nan
    errors = (sd * np.sqrt(np.maximum(variance, 0)).transpose(np.argsort(order))).astype(grid.dtype)
    return errors if chunks is None else as_dask(errors, chunks)


def _locally(
    grid: Grid, solution: Solution, orders: Sequence[int], sd: FloatArray, chunks: Chunks | None
) -> Any:
    weights, typical = solution.weights, solution.typical_weight
    if weights.shape == grid.shape:
        weights = binned(weights, bin_counts(grid, solution.lam, typical))
    widest = np.fmax.reduce(solution.lam.reshape(-1, len(grid.axes)))
    plain = Uniform(grid.axes, widest, typical).lam
    bins, tiles = {}, {}
    for k, axis, lam in zip(grid.positions, grid.axes, plain, strict=True):
        size = len(axis) / weights.shape[k]
        margin = min(math.ceil(halo(axis, lam, _TOLERANCE) / size) + 1, weights.shape[k])
        bins[k] = Bins(len(axis), weights.shape[k], axis.period is not None, margin)
        tiles[k] = 2 ** min(_TILE_BITS // len(grid.axes), 16) * 2 ** (size > 1.5)
    axes = dict(zip(grid.positions, grid.axes, strict=True))
    blank = solution.holes is not None
    function = _BoxErrors(axes, bins, tuple(orders), grid.per, solution.lam, sd, typical, blank)
    errors = map_halo(
        "error",
        function,
        [weights],
        reach=bins,
        chunks=chunks,
        dtype=grid.dtype,
        shape=grid.shape,
        tiles=tiles,
    )
    return holes.blank(errors, solution.holes) if blank and weights.shape != grid.shape else errors


@dataclass(frozen=True, eq=False)
class _BoxErrors:
    """The function of ``map_halo``, from the bins of the weights to errors at the cells."""

    axes: Mapping[int, Axis]
    bins: Mapping[int, Bins]
    orders: tuple[int, ...]
    per: tuple[int, ...]
    lam: FloatArray
    sd: FloatArray
    typical: float
    blank: bool  # the holes need no errors
    _coarse_axes: dict[tuple[int, int], Axis] = field(default_factory=dict)

    def __call__(self, region: Region, box: Region, weights: AnyArray) -> AnyArray:
        shape = [part.stop - part.start for part in region]
        if self.blank and not unrepeated(weights).any():
            return flat(np.nan, shape, np.float32)
        out = np.full(shape, np.nan)
        for index, within in slices_of(region, self.per):
            if np.isfinite(lam := self.lam[index]).all():
                out[within] = self._variance(lam, region, box, weights[within])
        np.sqrt(out, out=out)
        out *= part_of(self.sd, region)
        return out

    def _variance(self, lam: FloatArray, region: Region, box: Region, weights: AnyArray) -> Any:
        spans = {k: (region[k].start, region[k].stop) for k in self.axes}
        inner = {k: along.around(*spans[k]) for k, along in self.bins.items()}
        orders = dict(zip(self.axes, self.orders, strict=True))

        def leverage(k: int, value: float) -> FloatArray:
            return _column(_leverage(self.axes[k], value, orders[k], *spans[k]), k, len(box))

        if (weights == 1).all():
            return math.prod(map(leverage, self.axes, lam))
        cut = {k: slice(a - box[k].start, b - box[k].start) for k, (a, b) in inner.items()}
        empty = weights[tuple(cut.get(k, slice(None)) for k in range(len(box)))] == 0
        if self.blank and empty.all():
            return np.nan
        uniform = Uniform(list(self.axes.values()), lam, self.typical)
        lines = {
            k: Line(self._stretch(k, value, plain, sd, box[k]), *inner[k], orders[k])
            for k, value, plain, sd in zip(self.axes, lam, uniform.lam, uniform.sds, strict=True)
        }
        variance = swept_variance(weights, lines, self.typical, None if self.blank else empty)
        for (k, line), value, plain in zip(lines.items(), lam, uniform.lam, strict=True):
            near, axis = line.near, self.axes[k]
            if near.axis is not axis or near.lam != value or axis.period:
                # A stand-in for the axis tells only how the variance differs from complete data's.
                like = replace(near, lam=near.lam * (plain / value if value else 1))
                ratio = variance / _column(replace(line, near=like).complete, k, len(box))
                variance = np.exp(self.bins[k].spread(np.log(ratio), k, *spans[k]))
                variance *= leverage(k, plain)
        blank = self.blank and all(along.count == along.length for along in self.bins.values())
        return np.where(empty, np.nan, variance) if blank else variance

    def _stretch(self, k: int, lam: float, plain: float, sd: float, span: slice) -> Stretch:
        """The axis at the bins' centres, with no more knots than a smoother of this ``sd`` needs.

        ``plain`` is the ``lam`` that smooths as much at a weight of 1.
        """
        axis = coarse = self.axes[k]
        along, factor = self.bins[k], 1.0
        if (count := min(along.count, _bin_count(axis, sd))) < len(axis):
            knots = max(min(axis.knots, count - 1), 1)
            if (k, knots) not in self._coarse_axes:
                x = np.interp(along.centres(), np.arange(len(axis)), axis.x)
                self._coarse_axes[k, knots] = replace(axis, x=x, knots=knots, kind=P_SPLINE)
            coarse = self._coarse_axes[k, knots]
            step = axis.basis.unit / axis.spacing / coarse.basis.unit
            factor = axis.stiffness * step ** (2 * axis.penalty_order - 1) * along.count / len(axis)
        near = Stretch(coarse, lam * factor, span.start, span.stop)
        weight = lam / plain if lam else self.typical
        least, most = np.multiply(_STRENGTHS, weight / strength_of_lam(near))
        return replace(near, lam=min(max(near.lam, least), most))


def _column(values: FloatArray, k: int, ndim: int) -> FloatArray:
    return values.reshape(-1, *[1] * (ndim - k - 1))


def _leverage(axis: Axis, lam: float, order: int, start: int, stop: int) -> FloatArray:
    if response.is_long(axis, lam):
        reach = halo(axis, lam, 1e-5)
        near = around(axis, lam, start, stop, reach)
        return near.posterior(near.at(start, stop, order), reach)
    band, spectrum = axis.basis.evaluate(axis.x[start:stop], order), axis.spectrum
    return spectrum.leverage(band, lam) + (order and spectrum.unseen_leverage(band, lam))
