"""``fit_points(method="binned")``: the weighted sandwich smoother on the bins' means."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from sandwich_dask.engine.graph.windows import Chunks
from sandwich_dask.engine.passes.reconstruct import reconstruct
from sandwich_dask.engine.points.binning import Binning, Bins
from sandwich_dask.engine.points.rows import RowFunction
from sandwich_dask.errors import InputError, KnotsWarning, warn
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.pspline.axis import Axis
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.maths.weighted.posterior import null_space_share, posterior_variance
from sandwich_dask.models.grid.problem import Problem, pose
from sandwich_dask.models.inputs.arguments import Dimensions, whole_number
from sandwich_dask.models.inputs.options import Options
from sandwich_dask.models.points.fit import PointFit
from sandwich_dask.models.points.replicates import solve_pooled

MOST_BINS = 2**22  # each task holds a few arrays of this size
_DEFAULT_BINS = {1: 4096, 2: 256, 3: 64, 4: 32}  # along each axis, by dimension
_DEFAULT_KNOTS = (10, 512)  # the least and the most
_ERROR_NODES = 2**20


@dataclass(frozen=True, eq=False)
class _Spline:
    axes: tuple[Axis, ...]
    coefficients: FloatArray

    def __call__(self, x: FloatArray, covariates: FloatArray) -> FloatArray:
        bands = [axis.basis.evaluate(column) for axis, column in zip(self.axes, x.T, strict=True)]
        shape, flat = self.coefficients.shape, self.coefficients.ravel()
        first, total = np.ravel_multi_index([band.first for band in bands], shape), np.zeros(len(x))
        for offsets in itertools.product(*(range(band.width) for band in bands)):
            term = flat[first + np.ravel_multi_index(offsets, shape)]
            for band, j in zip(bands, offsets, strict=True):
                term *= band.values[:, j]
            total += term
        return total


@dataclass(frozen=True, eq=False)
class _Variance:
    """Interpolated in its logarithm between the nodes of a grid, and NaN beyond them."""

    nodes: Sequence[FloatArray]
    logs: FloatArray

    def __call__(self, x: FloatArray, covariates: FloatArray) -> FloatArray:
        places = [
            np.interp(column, line, np.arange(len(line)), left=-1, right=-1)
            for column, line in zip(x.T, self.nodes, strict=True)
        ]
        return np.asarray(np.exp(ndimage.map_coordinates(self.logs, places, order=1, cval=np.nan)))


@dataclass(frozen=True, eq=False)
class _Surface:
    values: _Spline
    counts: FloatArray
    reach: FloatArray
    lam: tuple[float, ...]
    rss: float
    edf: float

    @cached_property
    def variance(self) -> RowFunction:
        axes, mean = self.values.axes, self.counts.mean()
        most = round(_ERROR_NODES ** (1 / len(axes)))
        nodes = []
        for k, (axis, (low, high)) in enumerate(zip(axes, self.reach, strict=True)):
            even = np.linspace(low, high, min(max(16 * axis.knots, 256), most))
            # If the points have few levels, the variance may dip sharply at each.
            levels = axis.x[np.moveaxis(self.counts, k, 0).reshape(len(axis), -1).any(axis=1)]
            nodes.append(np.union1d(even, levels) if len(levels) <= len(even) / 2 else even)
        variance = posterior_variance(axes, np.array(self.lam), self.counts / mean, nodes) / mean
        return _Variance(nodes, np.log(variance))

    def effects(self) -> tuple[FloatArray, FloatArray]:
        return np.zeros(0), np.zeros(0)

    def on_grid(self, samples: Sequence[FloatArray], chunks: Chunks) -> Any:
        bands = {k: axis.basis.evaluate(samples[k]) for k, axis in enumerate(self.values.axes)}
        return reconstruct(self.values.coefficients, bands, chunks, np.float64)

    def describe(self) -> str:
        bins = " x ".join(map(str, self.counts.shape))
        knots = " x ".join(str(axis.knots) for axis in self.values.axes)
        return f"{bins} bins ({np.count_nonzero(self.counts):,} with points), {knots} knots"


def fit_binned(
    x: Any, y: Any, bins: Any, bounds: Any, splines: Mapping[str, Any], criterion: Criterion
) -> PointFit:
    """Check the options, bin in one read, and fit. ``splines`` are options of ``fit``."""
    n, d = x.shape
    if d not in _DEFAULT_BINS:
        raise InputError(
            f"x has shape {x.shape}, and binning takes at most {max(_DEFAULT_BINS)} columns. "
            'Give one point a row, or use method="thin-plate".'
        )
    dimensions = Dimensions.parse((1,) * d, None, None)
    binning = Binning(_sizes(dimensions, bins), _bounds(bounds, d))
    options = Options(
        **splines, criterion=criterion.name, inflation=criterion.inflation, noise="white"
    )
    pose(np.broadcast_to(0.0, binning.sizes), None, options)  # refuses bad options before the read

    found = binning.read(x, y)
    if found is None:
        within = "" if bounds is None else " and within bounds"
        raise InputError(f"None of the {n:,} rows is finite{within}. Check x and y.")
    problem = _pose(found, dimensions, options)
    used, mean = round(found.counts.sum()), float(found.counts.mean())
    solution = solve_pooled(problem, used, found.scatter / mean)
    if advice := _advice(problem, solution.lam, found, binning):
        warn(advice, KnotsWarning)
    surface = _Surface(
        _Spline(problem.grid.axes, np.ascontiguousarray(solution.coefficients)),
        found.counts,
        np.array([[r.at(-1.0)[0], r.at(2.0)[-1]] for r in found.rulers]),
        tuple(solution.lam.tolist()),
        solution.rss * mean,
        solution.edf,
    )
    return PointFit("binned", used, n - used, surface, x, None)


def _sizes(dimensions: Dimensions, bins: Any) -> tuple[int, ...]:
    given = dimensions.per_axis(bins, "bins", _DEFAULT_BINS[len(dimensions.shape)])
    sizes = tuple(whole_number(size, f"bins for axis {k}", 2) for k, size in enumerate(given))
    if math.prod(sizes) > MOST_BINS:
        raise InputError(
            f"bins is {sizes}, which makes {math.prod(sizes):,}, and the limit is {MOST_BINS:,}. "
            "Give fewer."
        )
    return sizes


def _bounds(bounds: Any, d: int) -> FloatArray | None:
    if bounds is None:
        return None
    try:
        pairs = np.broadcast_to(np.array(bounds, dtype=float), (d, 2))
    except (TypeError, ValueError):
        pairs = np.full((d, 2), np.nan)
    if not (np.isfinite(pairs).all() and np.all(pairs[:, 0] < pairs[:, 1])):
        raise InputError(
            f"bounds is {bounds!r}. Give a finite (low, high), with low below high, or one such "
            f"pair for each of the {d} columns of x."
        )
    return pairs


def _pose(found: Bins, dimensions: Dimensions, options: Options) -> Problem:
    d, counts = found.counts.ndim, found.counts
    if flat := [k for k in range(d) if np.count_nonzero(found.marginal(k)) == 1]:
        raise InputError(
            f"All the points fall in one bin along column {flat[0]} of x. Leave that column out, "
            "or give narrower bounds."
        )
    default = int(np.clip(math.ceil(counts.sum() ** (1 / d)), *_DEFAULT_KNOTS))
    # With a mean weight of 1, even counts give the plain sandwich smoother. The counts themselves
    # would not, as the penalty holds products of the axes' lam.
    options = replace(
        options,
        coords=dict(enumerate(map(found.positions, range(d)))),
        knots=dimensions.per_axis(options.knots, "knots", default),
        weights=counts / counts.mean(),
    )
    problem = pose(found.means, None, options)
    if null_space_share(problem.grid.axes, np.minimum(counts, 1)) < 1e-13:
        raise InputError(
            f"The {np.count_nonzero(counts):,} bins that hold points are too few, or too nearly "
            "collinear, to determine a surface. Give more points, fewer columns or "
            "penalty_order=1; or give bounds, if a few points lie far from the rest."
        )
    return problem


def _advice(problem: Problem, lam: FloatArray, found: Bins, binning: Binning) -> str | None:
    """What to change, if the bins or the knots are too coarse for the data."""
    knots, bins, limited = [axis.knots for axis in problem.grid.axes], list(binning.sizes), []
    for k, axis in enumerate(problem.grid.axes):
        counts, spectrum = found.marginal(k), axis.spectrum
        first, last = np.searchsorted(np.cumsum(counts), counts.sum() * np.array([0.01, 0.99]))
        if binning.bounds is None and last - first < len(counts) / 16:
            return (
                f"A few points lie far from the rest along column {k} of x, which leaves 98% of "
                f"them in {last - first + 1} of its {len(counts)} bins. "
                "Give bounds, or transform it."
            )
        free = np.sum(spectrum.eigenvalues == 0)
        edf = min(float(spectrum.edf(lam[k])), np.count_nonzero(counts))
        if np.isnan(problem.fixed_lam[k]) and edf - free > 0.75 * (spectrum.rank - free):
            limited.append(str(k))
            knots[k] *= 2
            bins[k] = max(bins[k], 2 * knots[k])
    if not limited:
        return None
    return (
        f"The knots, and not lam, limit the fit along column {', '.join(limited)} of x, which may "
        f"blur detail. Try knots={tuple(knots)} with bins={tuple(bins)}."
    )
