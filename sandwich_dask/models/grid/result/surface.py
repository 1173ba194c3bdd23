"""Evaluating a fit: on its own grid or another, and its derivatives."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.blocks import Blocks
from sandwich_dask.engine.graph.chunked import as_dask, normalised
from sandwich_dask.engine.graph.layout import grouped
from sandwich_dask.engine.graph.windows import Chunks, Region, sizes_of
from sandwich_dask.engine.halo.mapping import even_chunks, spread
from sandwich_dask.engine.halo.reading import read_boxes
from sandwich_dask.engine.passes.reconstruct import reconstruct
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.engine.weighted import bisquare, holes
from sandwich_dask.engine.weighted.observed import Weigh, for_errors, weigh_cells
from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.pspline.rows import Coefficients, Rows, RowsAt
from sandwich_dask.maths.pspline.stretch import halo
from sandwich_dask.maths.weighted.variance import at_unit_weight
from sandwich_dask.models.grid.result.local import BoxSmoother, map_boxes, tile_sides
from sandwich_dask.models.grid.result.solution import Grid, Solution
from sandwich_dask.models.inputs.arguments import whole_number


def derivative_orders(grid: Grid, order: Any) -> list[int]:
    """The order along each smoothed axis, checked."""
    given = grid.dimensions.per_axis(order, "order", 0)
    return [
        whole_number(
            m, f"The order for {grid.dimensions.label(k)}, of degree {a.degree},", 0, a.degree
        )
        for m, k, a in zip(given, grid.positions, grid.axes, strict=True)
    ]


def new_samples(grid: Grid, coords: Any, extrapolate: bool) -> list[FloatArray]:
    """``coords`` as floats for each smoothed axis; its own samples where none are given."""
    if isinstance(coords, Mapping):
        grid.dimensions.per_axis(coords, "coords")  # an axis carried along cannot be resampled
    samples = []
    for i, values in enumerate(grid.dimensions.vectors(coords)):
        axis, label = grid.axes[i], f"The coords of {grid.dimensions.label(grid.positions[i])}"
        x = axis.x if values is None else grid.scales[i].floats(values, label)
        # Labels in float32 miss the ends by their rounding.
        slack = 1e-6 * float(np.ptp(axis.x))
        outside = (x < axis.x.min() - slack) | (x > axis.x.max() + slack)
        if outside.any() and not (extrapolate or axis.period):
            raise InputError(
                f"{label} hold {np.atleast_1d(np.asarray(values))[np.argmax(outside)]}, which is "
                "outside the fitted range. Stay within it, or pass extrapolate=True."
            )
        samples.append(x)
    return samples


def evaluate(
    grid: Grid,
    solution: Solution,
    samples: Sequence[FloatArray] | None = None,
    orders: Sequence[int] | None = None,
    chunks: Any = None,
) -> Any:
    """The surface, or a derivative, on the outer product of ``samples``; lazy if the input was.

    On the input's own grid, with no ``samples``, it is NaN at the holes.
    """
    lengths = dict(zip(grid.positions, map(len, samples or grid.axes), strict=True))
    shape = tuple(lengths.get(k, n) for k, n in enumerate(grid.shape))
    if chunks is not None:
        chunks = normalised(chunks, shape, grid.dtype)
    elif grid.chunks is not None:
        chunks = grid.chunks if samples is None else _resampled_chunks(grid, samples, shape)
    if solution.source is not None:
        rows = local_rows(grid, solution, samples, orders)
        return _locally(grid, solution, rows, chunks, blank=samples is None)
    bands = grid.bands
    for i, (k, axis) in enumerate(zip(grid.positions, grid.axes, strict=True)):
        x, order = samples[i] if samples else axis.x, orders[i] if orders else 0
        if x is not axis.x or order:
            bands[k] = axis.basis.evaluate(x, order)
    if samples is not None or solution.holes is None:
        return reconstruct(solution.coefficients, bands, chunks, grid.dtype)
    return holes.reconstruct_around(
        solution.holes, solution.coefficients, bands, chunks, grid.dtype
    )


def fitted_at(grid: Grid, solution: Solution, region: Region) -> Any:
    """One region of the fitted values, from the coefficients under it alone."""
    if (source := solution.source) is not None:
        rows = local_rows(grid, solution)
        box = tuple(
            rows[k].reach(r.start, r.stop) if k in rows else (r.start, r.stop)
            for k, r in enumerate(region)
        )
        cells = (read_boxes(a, [box], grid.positions)[0] for a in spread(source.arrays))
        smoother = _smoother(grid, solution, rows, blank=True)
        return smoother(region, tuple(slice(*span) for span in box), *cells)
    if not isinstance(coefficients := solution.coefficients, np.ndarray):
        coefficients = coefficients.map_blocks(np.asarray, dtype=coefficients.dtype)
    carried = tuple(slice(None) if k in grid.positions else part for k, part in enumerate(region))
    axes = zip(grid.positions, grid.axes, strict=True)
    bands = {k: axis.basis.evaluate(axis.x[region[k]]) for k, axis in axes}
    values = reconstruct(coefficients[carried], bands, None, grid.dtype)
    if solution.holes is None:
        return values
    return holes.blank_at(values, solution.holes, region, grid.shape)


def local_rows(
    grid: Grid,
    solution: Solution,
    samples: Sequence[FloatArray] | None = None,
    orders: Sequence[int] | None = None,
) -> dict[int, Rows]:
    """What a local fit is to give along each smoothed axis, with the widest halo of any slice."""
    assert solution.source is not None
    rows, used = {}, solution.lam[solution.cells > 0]
    plain = at_unit_weight(grid.axes, used, float(solution.typical_weight))
    for i, (k, axis) in enumerate(zip(grid.positions, grid.axes, strict=True)):
        lams, order = plain[:, i], orders[i] if orders else 0
        cells = max(
            halo(axis, float(lam), solution.source.tolerance) for lam in (lams.min(), lams.max())
        )
        own = samples is None or samples[i] is axis.x
        rows[k] = Rows(axis, cells, order) if own else RowsAt(axis, cells, order, x=samples[i])  # type: ignore[index]
    return rows


def with_coefficients(grid: Grid, solution: Solution) -> Solution:
    """A local fit as a global one, to be streamed. This reads the source now, to look for holes."""
    if solution.source is None:
        return solution
    rows = {k: Coefficients.of(r.axis, r.halo) for k, r in local_rows(grid, solution).items()}
    shape = tuple(len(rows[k]) if k in rows else n for k, n in enumerate(grid.shape))
    tasks = grouped(grid.chunks or even_chunks(grid.shape), grid.positions)
    chunks = normalised(tuple(map(max, tasks)), shape, grid.dtype)
    coefficients = _locally(grid, solution, rows, chunks, blank=False)

    solution = with_weights(grid, solution, tasks)
    if solution.holes is not None and not compute(solution.holes.any(), label="look for holes")[0]:
        solution = replace(solution, holes=None)
    weighted = solution.weighted or solution.holes is not None
    weights = solution.weights if weighted else None
    return replace(
        solution, coefficients=coefficients, weighted=weighted, weights=weights, source=None
    )


def with_weights(grid: Grid, solution: Solution, tasks: Chunks | None = None) -> Solution:
    """A local fit with the ``holes`` and ``weights`` of a global one, lazy if there are chunks."""
    source = solution.source
    assert source is not None
    tasks = tasks or (grid.chunks and grouped(grid.chunks, grid.positions))
    cells, has_mask = Blocks(grid.shape, tasks), source.mask is not None
    given = [as_dask(a, tasks) if tasks else a for a in spread(replace(source, coarse=None).arrays)]
    if tasks is None and not isinstance(given[0], np.ndarray):
        given = list(compute(*given))
    packed = None
    if source.coarse is None:
        pack = functools.partial(_pack, has_mask, holes.packed_axis(grid.shape))
        sizes = tasks and tuple(map(sizes_of, holes.byte_ranges(tasks)))
        packed = cells.map("holes", pack, *given, chunks=sizes, dtype=np.uint8)
        packed = holes.joined_bits(packed, tasks) if tasks else packed
    weigh = functools.partial(weigh_cells, has_mask)
    if source.robust:
        weigh = functools.partial(bisquare.reweigh, weigh, grid.spread(solution.sigma + 1e-300))
        given.insert(0, evaluate(grid, solution, chunks=tasks))
    dtype = np.float32 if source.robust or source.weights is not None else bool
    weights = cells.map("weigh", functools.partial(_weights, weigh), *given, dtype=dtype)
    return replace(solution, holes=packed, weights=weights)


def _pack(has_mask: bool, axis: int, region: Region, *cells: AnyArray) -> AnyArray:
    return holes.pack(~weigh_cells(has_mask, region, *cells)[1], region, axis)


def _weights(weigh: Weigh, region: Region, *cells: AnyArray) -> AnyArray:
    return for_errors(*weigh(region, *cells)[1:])


def _locally(
    grid: Grid, solution: Solution, rows: Mapping[int, Rows], chunks: Chunks | None, blank: bool
) -> Any:
    assert solution.source is not None
    smoother = _smoother(grid, solution, rows, blank)
    return map_boxes("smooth", smoother, solution.source, rows, chunks, grid.dtype)


def _smoother(grid: Grid, solution: Solution, rows: Mapping[int, Rows], blank: bool) -> BoxSmoother:
    source = solution.source
    assert source is not None
    return BoxSmoother(
        rows,
        grid.per,
        solution.lam,
        solution.sigma,
        grid.dtype if source.single else np.dtype(float),
        has_mask=source.mask is not None,
        has_coarse=source.coarse is not None,
        robust=source.robust,
        blank=blank,
        tiles=None if source.holes else tile_sides(source, rows),
    )


def _resampled_chunks(grid: Grid, samples: Sequence[FloatArray], shape: tuple[int, ...]) -> Chunks:
    """Chunks no larger than the fit's tasks, and with windows no larger either."""
    assert grid.chunks is not None
    sizes: list[Any] = list(grid.chunks)
    tasks = grouped(grid.chunks, grid.positions)
    for k, axis, x in zip(grid.positions, grid.axes, samples, strict=True):
        if x is not axis.x:
            travel = float(np.abs(np.diff(x)).sum())
            density = len(x) / len(axis) * float(np.ptp(axis.x)) / travel if travel else 1.0
            sizes[k] = max(1, round(max(tasks[k]) * min(density, 1.0)))
    return normalised(tuple(sizes), shape, grid.dtype)
