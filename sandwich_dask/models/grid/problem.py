"""The user's options, checked once and before any data is read."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask
import numpy as np

from sandwich_dask.engine.graph.chunked import chunks_of
from sandwich_dask.engine.graph.layout import Layout
from sandwich_dask.engine.halo.columns import Margin
from sandwich_dask.engine.halo.plan import HaloPlan
from sandwich_dask.engine.passes.plan import Plan
from sandwich_dask.engine.weighted.observed import as_flags, require_not_negative
from sandwich_dask.engine.weighted.plan import WeightedPlan
from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.pspline.axis import MOST_KNOTS, P_SPLINE, SMOOTHING_SPLINE, Axis
from sandwich_dask.maths.pspline.basis import SAME_PLACE
from sandwich_dask.maths.pspline.stretch import halo
from sandwich_dask.maths.selection.criterion import RULES, Criterion
from sandwich_dask.models.grid import knots as knot_rules
from sandwich_dask.models.grid.result.solution import Grid
from sandwich_dask.models.grid.smoothness import Smoothness
from sandwich_dask.models.grid.survey import Survey
from sandwich_dask.models.inputs.arguments import (
    AxisSpec,
    Dimensions,
    as_array,
    one_of,
    output_dtype,
    whole_number,
)
from sandwich_dask.models.inputs.coordinates import Scale, require_monotonic
from sandwich_dask.models.inputs.options import Options

MOST_SLICES = 10_000
MOST_WEIGHTED_SLICES = 2**24
MOST_AXES = 8
ALL_MISSING = (
    "Every cell is missing: NaN, infinite, masked or of zero weight. Check the data, and that the "
    "mask is True for the cells to use."
)
_SMALL_CELLS = 2**20
_USUAL_HALO = 16  # for the plan, where the data has yet to choose ``lam``


@dataclass(frozen=True, eq=False)
class Problem:
    array: Any  # NumPy, dask, or a stored array
    grid: Grid
    smoothness: tuple[Smoothness, ...]
    criterion: Criterion
    options: Options
    survey: Survey
    mask: Any = None  # like ``weights``, checked to broadcast against the array
    weights: Any = None
    has_holes: bool = False  # the survey saw some

    @property
    def weighted(self) -> bool:
        """Whether the options call for the weighted solver. Cells that are not finite do too."""
        return self.mask is not None or self.weights is not None or bool(self.options.robust)

    @property
    def small(self) -> bool:
        """Whether a weighted fit is done in memory."""
        limit = int(dask.config.get("sandwich.small-cells", _SMALL_CELLS))
        return math.prod(self.grid.shape) <= limit

    @property
    def most_steps(self) -> int:
        """Of the weighted solver."""
        default = min(max(2**26 // math.prod(self.grid.shape), 200), 4000)
        return int(dask.config.get("sandwich.solver-steps", default))

    @cached_property
    def layout(self) -> Layout:
        grid = self.grid
        return Layout(grid.chunks or tuple((n,) for n in grid.shape), grid.bands)

    @property
    def thinned(self) -> list[int]:
        """Which of the axes have fewer knots than samples only to keep the core small."""
        given = self.grid.dimensions.per_axis(self.options.knots, "knots")
        return [
            i
            for i, (axis, amount) in enumerate(zip(self.grid.axes, self.smoothness, strict=True))
            if given[i] is None and amount.leaves_knots(axis) and axis.knots < axis.most_knots
        ]

    @property
    def knots_are_open(self) -> bool:
        """Whether the data may change the knots. Given ``knots`` or ``lam`` keep their meaning."""
        given = self.grid.dimensions.per_axis(self.options.knots, "knots")
        return all(k is None for k in given) and all(s.option != "lam" for s in self.smoothness)

    @property
    def may_be_local(self) -> bool:
        """Whether, with these knots, the core would cost more than a halo."""
        axes = self.grid.axes
        core = math.prod(axis.knots + axis.degree if axis.knots else 1 for axis in axes)
        samples, cells = math.prod(map(len, axes)), math.prod(self.grid.shape)
        carries = cells > max(samples, knot_rules.SMALL_COEFFICIENTS) and 8 * core > samples
        if carries and (self.weighted or self.has_holes):
            return True  # each step of the global solver would rotate the core of every slice
        longest = max((axis.knots for axis in axes if axis.kind == P_SPLINE), default=0)
        return longest > (
            knot_rules.SMALL_KNOTS if self.knots_are_open else MOST_KNOTS
        ) or core > max(knot_rules.SMALL_COEFFICIENTS, samples // 4)

    def with_knots(self, counts: Sequence[int]) -> "Problem":
        pairs = zip(self.grid.axes, counts, strict=True)
        axes = _shared([a if a.knots == count else replace(a, knots=count) for a, count in pairs])
        return replace(self, grid=replace(self.grid, axes=axes))

    @property
    def plan(self) -> Plan:
        """That of the path which these knots take, and of the other if the data may call for it."""
        if self.may_be_local:
            return self._local_plan([axis.knots for axis in self.grid.axes])
        if not (self.thinned and self.knots_are_open):
            return self.global_plan
        axes = enumerate(self.grid.axes)
        finest = [a.most_knots if i in self.thinned else a.knots for i, a in axes]
        return replace(self.global_plan, otherwise=self._local_plan(finest))

    @cached_property
    def global_plan(self) -> Plan:
        grid = self.grid
        outlines = {k: axis.outline for k, axis in zip(grid.positions, grid.axes, strict=True)}
        common = (
            Layout(grid.chunks or tuple((n,) for n in grid.shape), outlines),
            tuple(str(grid.dimensions.name(k)) for k in grid.positions),
            tuple(axis.knots for axis in grid.axes),
            np.dtype(self.array.dtype).itemsize,
            grid.dtype.itemsize,
        )
        if not self.weighted:
            return Plan(*common)
        cell_bytes = 16 + 24 * (self.weights is not None) + 40 * bool(self.options.robust)
        return WeightedPlan(*common, cell_bytes)

    def halo_plan(self, halos: Sequence[int], box_bytes: int, knots: Sequence[int] = ()) -> Plan:
        """For one pass with these halos, whose work takes ``box_bytes`` for each cell of a box."""
        plan, grid = self.global_plan, self.grid
        inputs = [a for a in (self.array, self.mask, self.weights) if a is not None]
        return HaloPlan(
            plan.layout,
            plan.names if knots else (),
            tuple(knots),
            plan.input_itemsize,
            plan.output_itemsize,
            {
                k: Margin(cells, len(axis), axis.period is not None)
                for k, axis, cells in zip(grid.positions, grid.axes, halos, strict=True)
            },
            sum(np.dtype(a.dtype).itemsize for a in inputs),
            box_bytes,
            self.survey.bytes_read,
        )

    def _local_plan(self, knots: Sequence[int]) -> Plan:
        lams = self.fixed_lam.reshape(-1, len(knots)).max(0)
        halos = [
            round(_USUAL_HALO * axis.most_knots / max(count, 1))
            if np.isnan(lam)
            else halo(axis, lam, 2e-5)
            for axis, lam, count in zip(self.grid.axes, lams, knots, strict=True)
        ]
        return self.halo_plan(halos, self.grid.dtype.itemsize * (20 if self.weighted else 3), knots)

    @cached_property
    def fixed_lam(self) -> FloatArray:
        """(*slices, d): the ``lam`` that the options fix, and NaN where it is to be chosen."""
        grid = self.grid
        lams = [given.lam(axis) for given, axis in zip(self.smoothness, grid.axes, strict=True)]
        return np.stack([np.broadcast_to(lam, grid.slices) for lam in lams], axis=-1)


def pose(array: Any, axis: AxisSpec, options: Options) -> Problem:
    """Check everything that can be checked without the data."""
    array = as_array(array)
    dimensions = Dimensions.parse(array.shape, options.dims, axis, options.per)
    per = tuple(sorted(dimensions.positions(options.per, "per")))
    slices = tuple(dimensions.shape[k] for k in per)
    if math.prod(slices) > MOST_SLICES:
        raise InputError(
            f"per asks for {math.prod(slices):,} separate fits, and the limit is {MOST_SLICES:,}. "
            "Name fewer dimensions in per, or smooth the array in parts."
        )
    if len(dimensions.smoothed) > MOST_AXES:
        raise InputError(
            f"{len(dimensions.smoothed)} dimensions are smoothed, and the limit is {MOST_AXES}. "
            "Name those to smooth."
        )
    for name in ("robust", "fill"):
        if not isinstance(getattr(options, name), bool | np.bool_):
            raise InputError(f"{name} is {getattr(options, name)!r}. Give True or False.")
    scales, samples = dimensions.coordinates(options.coords)
    labels = [dimensions.label(k) for k in dimensions.smoothed]
    for x, label in zip(samples, labels, strict=True):
        require_monotonic(x, f"The coords of {label}")
    given = [dimensions.per_axis(getattr(options, name), name) for name in ("lam", "edf", "fwhm")]
    smoothness = tuple(
        Smoothness.parse(lam, edf, fwhm, scale, label, slices)
        for lam, edf, fwhm, scale, label in zip(*given, scales, labels, strict=True)
    )
    axes = _axes(dimensions, options, samples, scales, smoothness)
    grid = Grid(dimensions, axes, tuple(scales), per, chunks_of(array), output_dtype(array.dtype))
    criterion = parse_criterion(options.criterion, options.inflation)
    mask = _per_cell(options.mask, "mask", dimensions, as_flags)
    weights = _per_cell(options.weights, "weights", dimensions, require_not_negative)
    survey = Survey(dimensions, per, array, mask, weights)
    problem = Problem(array, grid, smoothness, criterion, options, survey, mask, weights)
    if problem.weighted:
        require_weighable(problem, "mask, weights or robust")
    return problem


def require_weighable(problem: Problem, cause: str) -> None:
    """Refuse what the weighted solver cannot do. ``cause`` says why that solver is needed."""
    grid = problem.grid
    slices = math.prod(grid.shape) // math.prod(map(len, grid.axes))
    if slices > MOST_WEIGHTED_SLICES:
        raise InputError(
            f"The dimensions that are not smoothed make {slices:,} slices, and with {cause} the "
            f"limit is {MOST_WEIGHTED_SLICES:,}. Smooth the array in parts."
        )
    if problem.criterion.rule.leaves_one_out:
        raise InputError(
            f"criterion 'cv' needs complete data of equal weight, and does not go with {cause}. "
            "Use 'gcv' or 'aicc'."
        )


def _per_cell(value: Any, option: str, dimensions: Dimensions, check: Callable[[Any], Any]) -> Any:
    """A mask or weights. Values in memory are checked now, and lazy ones as they are read."""
    if value is None:
        return None
    if (np.isscalar(value) and not isinstance(value, str)) or getattr(value, "shape", None) == ():
        value = np.reshape(np.asarray(value), 1)
    shape, names, named = dimensions.shape, dimensions.names, tuple(getattr(value, "dims", ()))
    if names and named and named != names[-len(named) :]:
        raise InputError(
            f"{option} has the dimensions {named}, but the array has {names}. Give the array as "
            "a DataArray too, so that they are matched by name."
        )
    value = as_array(value, option)
    own = tuple(value.shape)
    pairs = zip(own[::-1], shape[::-1], strict=False)
    if len(own) > len(shape) or any(n not in (1, full) for n, full in pairs):
        way = "Give one value for each cell, or a length of 1 along axes where it does not vary."
        if own == shape[: len(own)]:
            padding = ", None" * (len(shape) - len(own))
            way = f"Axes are matched from the last: give {option}[...{padding}]."
        raise InputError(f"{option} has shape {own}, but the array has shape {shape}. {way}")
    return check(value) if isinstance(value, np.ndarray) else value


def parse_criterion(name: Any, inflation: Any) -> Criterion:
    name = one_of(name, "criterion", tuple(RULES))
    if not isinstance(inflation, numbers.Real) or not 1 <= float(inflation) < math.inf:
        raise InputError(f"inflation is {inflation!r}. Give a number of at least 1, such as 1.4.")
    if inflation != 1 and not RULES[name].inflates:
        raise InputError(f"inflation applies to GCV alone, not to {name!r}. Leave one out.")
    return Criterion(name, float(inflation))


def _axes(
    dimensions: Dimensions,
    options: Options,
    samples: Sequence[FloatArray],
    scales: Sequence[Scale],
    smoothness: Sequence[Smoothness],
) -> tuple[Axis, ...]:
    defaults = {"knots": None, "degree": 3, "penalty_order": 2, "basis": P_SPLINE, "period": None}
    given = [dimensions.per_axis(getattr(options, o), o, value) for o, value in defaults.items()]
    settings, wanted, most = [], [], []
    for i, (knots, degree, order, kind, period) in enumerate(zip(*given, strict=True)):
        x, of = samples[i], f"for {dimensions.label(dimensions.smoothed[i])}"
        degree = whole_number(degree, f"degree {of}", 0, 7)
        order = whole_number(order, f"penalty_order {of}", 1, 4)
        kind = one_of(kind, f"basis {of}", (P_SPLINE, SMOOTHING_SPLINE))
        if period is not None:
            period = scales[i].length(period, f"period {of}")
        most.append(_most_segments(x, period, of))
        if knots is not None:
            knots = whole_number(knots, f"knots {of}", min(1, most[-1]))
        if kind == SMOOTHING_SPLINE:
            if (degree, order) != (3, 2) or (knots is not None and knots < most[-1]):
                raise InputError(
                    f"basis {of} is 'smoothing-spline', which is cubic with a knot at each sample. "
                    "Leave out knots, degree and penalty_order there, or use 'p-spline'."
                )
            if (knots := most[-1]) > MOST_KNOTS:
                raise InputError(
                    f"A smoothing spline would have {knots:,} knots {of}, and the limit is "
                    f"{MOST_KNOTS:,}. Use basis 'p-spline', which has none."
                )
        elif knots is None:
            knots = smoothness[i].knots(period or float(np.ptp(x)))
        wanted.append(knots)
        settings.append((degree, order, kind, period))
    counts = knot_rules.with_defaults(wanted, most, [degree for degree, *_ in settings])
    return _shared(
        [Axis(x, n, *rest) for x, n, rest in zip(samples, counts, settings, strict=True)]
    )


def _shared(axes: Sequence[Axis]) -> tuple[Axis, ...]:
    """With one object for axes that are alike, so that their spectrum is computed once."""
    return tuple(next(other for other in axes if other is a or other.same_as(a)) for a in axes)


def _most_segments(x: FloatArray, period: float | None, of: str) -> int:
    if period is None:
        return len(x) - 1
    span = float(np.ptp(x))
    if span > period * (1 + SAME_PLACE):
        raise InputError(
            f"period {of} is {period:g}, but the coords span {span:g}. Give one cycle of data, "
            "and the period in coordinate units (seconds, on a time axis)."
        )
    return Axis(x, 0, period=period).most_knots
