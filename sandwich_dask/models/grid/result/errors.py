"""Standard errors of a fit and its derivatives: sigma times the root of the posterior variance."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
from sandwich_dask.maths.pspline import response
from sandwich_dask.maths.pspline.axis import Axis
from sandwich_dask.maths.pspline.stretch import around, halo
from sandwich_dask.maths.weighted.variance import LEVELS, REACH, Uniform, effective_weight
from sandwich_dask.models.grid.result import surface
from sandwich_dask.models.grid.result.local import slices_of
from sandwich_dask.models.grid.result.solution import Grid, Solution

EXACT_CELLS = 2**20
_EXACT_WORK = 2100**3  # the cube of the modes, summed over the slices
_BINS_PER_SD = 2.5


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
    sds = Uniform(grid.axes, narrowest, [0] * len(grid.axes), typical).sds
    return {
        k: -(-grid.shape[k] // max(int(sd / _BINS_PER_SD), 1))
        for k, sd in zip(grid.positions, sds, strict=True)
    }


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
    from sandwich_dask.maths.weighted.posterior import modes_that_matter, posterior_variance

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
    sds = Uniform(grid.axes, widest, orders, typical * LEVELS[-1]).sds
    bins, tiles = {}, {}
    for k, axis, cells in zip(grid.positions, grid.axes, sds, strict=True):
        size = len(axis) / weights.shape[k]
        margin = min(math.ceil(REACH * (cells / size + 0.2)) + 1, weights.shape[k])
        bins[k] = Bins(len(axis), weights.shape[k], axis.period is not None, margin)
        tiles[k] = 2 ** min(19 // len(grid.axes), 16) * 2 ** (size > 1.5)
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

    def __call__(self, region: Region, box: Region, weights: AnyArray) -> AnyArray:
        out = np.full([part.stop - part.start for part in region], np.nan)
        for index, within in slices_of(region, self.per):
            if np.isfinite(lam := self.lam[index]).all():
                out[within] = self._variance(lam, region, box, weights[within].astype("f4"))
        np.sqrt(out, out=out)
        out *= part_of(self.sd, region)
        return out

    def _variance(self, lam: FloatArray, region: Region, box: Region, weights: AnyArray) -> Any:
        spans = {k: (region[k].start, region[k].stop) for k in self.axes}
        sizes = np.array([along.length / along.count for along in self.bins.values()])

        @functools.cache
        def uniform(j: int) -> Uniform:
            return Uniform(list(self.axes.values()), lam, self.orders, self.typical * LEVELS[j])

        def variance(j: int) -> Any:
            lines = (
                _leverage(axis, value, order, *spans[k]).reshape(-1, *[1] * (len(box) - k - 1))
                for (k, axis), value, order in zip(
                    self.axes.items(), uniform(j).lam, self.orders, strict=True
                )
            )
            return math.prod(lines, start=uniform(j).gain)

        if (weights == self.typical).all():
            return variance(1)
        inner = {
            k: slice(*(edge - box[k].start for edge in along.around(*spans[k])))
            for k, along in self.bins.items()
        }
        own = weights[tuple(inner.get(k, slice(None)) for k in range(len(box)))]
        wanted = own > 0 if self.blank else np.array(True)
        if not wanted.any():
            return np.nan
        # With little smoothing a cell's own weight decides, and it can be put in exactly.
        apart = not any(self.orders) and (sizes == 1).all()
        orders = dict(zip(self.axes, self.orders, strict=True))
        depth = effective_weight(
            weights,
            inner,
            orders,
            self.typical,
            lambda j: uniform(j).sds / sizes,
            not apart,
            wanted,
        )
        for k, along in self.bins.items():
            depth = along.spread(depth, k, *spans[k])

        below, total = np.clip(np.floor(depth), 0, len(LEVELS) - 2), 0
        for j in range(int(below.min()), int(below.max()) + 2):
            share = (below == j) * (j + 1 - depth) + (below == j - 1) * (depth - j + 1)
            level = self.typical * LEVELS[j]
            rest = np.maximum(1 / variance(j) - apart * level, 1e-9 * level * apart + 1e-300)
            total = total + share * np.log(rest)
        precision = np.exp(total) + (own if apart else 0)
        return np.where(wanted if (sizes == 1).all() else True, 1 / precision, np.nan)


def _leverage(axis: Axis, lam: float, order: int, start: int, stop: int) -> FloatArray:
    if response.is_long(axis, lam):
        reach = halo(axis, lam, 1e-5)
        near = around(axis, lam, start, stop, reach)
        return near.posterior(near.at(start, stop, order), reach)
    band, spectrum = axis.basis.evaluate(axis.x[start:stop], order), axis.spectrum
    return spectrum.leverage(band, lam) + (order and spectrum.unseen_leverage(band, lam))
