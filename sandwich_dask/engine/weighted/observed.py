"""The pass that reads weighted data, and the passes that need only its weights."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.blocks import Blocks
from sandwich_dask.engine.graph.layout import Layout, setting
from sandwich_dask.engine.graph.windows import Region, layer_name, sizes_of
from sandwich_dask.engine.passes import one_chunk
from sandwich_dask.engine.passes.project import bands_at
from sandwich_dask.engine.passes.rotate import part_of
from sandwich_dask.engine.runtime.execution import hold
from sandwich_dask.engine.runtime.scratch import Keep, keeper
from sandwich_dask.engine.weighted import holes
from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray
from sandwich_dask.maths.linalg.flat import flat, only_cell, unrepeated
from sandwich_dask.maths.weighted.box import cleared
from sandwich_dask.maths.weighted.equations import transposed_product

# From a chunk's region and its block of each input: its values, with zero at the holes; which
# cells are not holes; and their weights, or None if those are all one.
Weigh = Callable[..., tuple[AnyArray, AnyArray, AnyArray | None]]

_NOTHING = np.array([0, 0, 0, 0, np.inf, -np.inf])  # the moments of no cells


@dataclass(frozen=True, eq=False)
class Observed:
    """What one read leaves. The first five have a held block for each task, or are in memory.

    The statistics have length 1 along the smoothed axes.
    """

    holes: Any  # packed
    values: Any  # the weights; a block is empty where all that are used are one
    data: Any  # windows of B'W(y - the chunk's mean); or if not projected, y - level
    mass: Any  # windows of B'W1
    moments: Any  # the chunk's cells, weight, mean, sum of squares, least and greatest value
    cells: FloatArray  # those of positive weight
    weight: FloatArray
    level: FloatArray  # the weighted mean
    total: FloatArray  # the weighted sum of squares about it
    low: FloatArray  # the least value; zero, like ``high``, if there is none
    high: FloatArray


def cells_of(layout: Layout, lazy: bool) -> Blocks:
    return Blocks(layout.shape, layout.task_chunks if lazy else None)


def observe(layout: Layout, weigh: Weigh, *arrays: Any, project: bool = True) -> Observed:
    """Read the arrays once, now. They are in the layout's task chunks, or in memory."""
    lazy = not isinstance(arrays[0], np.ndarray)
    blocks, axes = cells_of(layout, lazy), tuple(layout.bands)
    keep = keeper(lazy and math.prod(layout.shape) > setting("memory-cells") // 16)
    axis = holes.packed_axis(layout.shape)
    function = functools.partial(_read, layout.bands, axis, weigh, keep, project)
    parts = blocks.map("observe", function, *arrays)
    if lazy:
        windows = tuple(map(sizes_of, layout.windows))
        packed = tuple(map(sizes_of, holes.byte_ranges(layout.task_chunks)))
        cuts = (packed, layout.task_chunks, windows, windows, layout.task_chunks)
        parts = hold(
            *(
                parts.map_blocks(
                    operator.itemgetter(i),
                    name=layer_name("part"),
                    chunks=chunks,
                    meta=np.empty((0,) * len(chunks), float if i else np.uint8),
                )
                for i, chunks in enumerate(cuts)
            ),
            label="fit",
        )
    packed, values, data, mass, by_task = parts
    cells, *moments, low, high = blocks.tally(_itself, by_task, axes=axes, count=6)
    weight, level, total = np.moveaxis(one_chunk.pool(np.stack(moments, -1), axes), -1, 0)
    low, high = low.min(axes, keepdims=True), high.max(axes, keepdims=True)
    cells = cells.sum(axes, keepdims=True)
    level, total, low, high = (np.where(cells > 0, v, 0.0) for v in (level, total, low, high))
    if not np.isfinite(weight.sum() + 1e4 * total.max()):
        raise InputError(
            "The values, or the weights, are so large that their sums of squares overflow. "
            "Rescale them; or if a huge number marks missing cells, give a mask."
        )
    return Observed(packed, values, data, mass, by_task, cells, weight, level, total, low, high)


def weights_at(axis: int, region: Region, packed: AnyArray, values: Any) -> AnyArray:
    """A chunk's weights from its blocks of ``Observed``; booleans if they are zero and one."""
    values = np.asarray(values)
    return values if values.size else holes.unpack(~packed, region, axis)


def for_errors(used: AnyArray, weights: AnyArray | None) -> AnyArray:
    """The weights as a fit keeps them: booleans, or float32 that is zero at the holes alone."""
    return used if weights is None else np.maximum(weights, 1e-35).astype(np.float32) * used


def centred(level: FloatArray, region: Region, data: Any, mass: Any, moments: Any) -> FloatArray:
    """A window of ``B'W(y - level)``."""
    return np.asarray(np.asarray(data) + (moments[2] - part_of(level, region)) * np.asarray(mass))


def weigh_cells(
    has_mask: bool, region: Region, chunk: AnyArray, *others: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray | None]:
    """A ``Weigh`` of the data, then the mask if there is one, then the weights if any."""
    if _is_empty(chunk, others):
        zeros = functools.partial(flat, 0, chunk.shape)
        dtype = float if chunk.itemsize > 8 else chunk.dtype
        return zeros(dtype), zeros(bool), zeros(float) if len(others) > has_mask else None
    values = np.ma.getdata(chunk)
    values = np.ascontiguousarray(values, float if values.itemsize > 8 else None)
    used = np.isfinite(values)
    if np.ma.is_masked(chunk):
        used &= ~np.ma.getmaskarray(chunk)
    if has_mask:
        used &= as_flags(others[0])
    weights = None
    if len(others) > has_mask:
        weights = np.where(used, require_not_negative(others[-1]), 0).astype(float, copy=False)
        if not np.isfinite(weights.max()):
            raise InputError(
                f"weights holds {weights.max()} at a cell that has data. Give finite weights, "
                "and zero for cells to leave out."
            )
        used = weights > 0
    return cleared(values, used), used, weights


def _is_empty(chunk: AnyArray, gates: Sequence[AnyArray]) -> bool:
    """Whether a glance shows that no cell is observed."""
    if any((cell := only_cell(gate)) is not None and not cell.any() for gate in gates):
        return True
    return not gates and (cell := only_cell(chunk)) is not None and not np.isfinite(cell).any()


def as_flags(mask: AnyArray) -> AnyArray:
    mask = np.ma.filled(mask, 0)
    if mask.dtype != bool and (other := mask[(mask != 0) & (mask != 1)]).size:
        raise InputError(
            f"mask holds {other[0]}. Give True or 1 for the cells to use, and False or 0 for the "
            "rest, as with mask > 0; or give the numbers as weights."
        )
    return np.asarray(mask, bool)


def require_not_negative(weights: AnyArray) -> AnyArray:
    weights = np.ma.filled(weights, 0)
    if (negative := weights[weights < 0]).size:
        raise InputError(
            f"weights holds {negative[0]}, which is negative. Give weights of at least zero."
        )
    return np.asarray(weights)


def _read(
    bands: Mapping[int, Band],
    axis: int,
    weigh: Weigh,
    keep: Keep,
    project: bool,
    region: Region,
    *blocks: AnyArray,
) -> list[Any]:
    values, used, weights = weigh(region, *blocks)
    bands, axes = bands_at(bands, region), tuple(bands)
    packed = holes.pack(~used, region, axis)
    kept = np.empty(0) if weights is None else keep(weights)
    slices = [1 if k in bands else n for k, n in enumerate(used.shape)]
    if not unrepeated(used if weights is None else weights).any():
        shape = [bands[k].columns if k in bands else n for k, n in enumerate(used.shape)]
        nothing = np.broadcast_to(0.0, shape)
        return [packed, kept, nothing, nothing, np.multiply.outer(_NOTHING, np.ones(slices))]

    def summed(array: AnyArray) -> FloatArray:
        return np.asarray(array.sum(axes, keepdims=True))

    counted = used if weights is None else weights > 0
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        # Holes are zero, so this makes them NaN, which is faster than a reduction with where.
        marked = values / counted.astype(np.result_type(values, "f4"))
        low = np.fmin.reduce(marked, axes, keepdims=True, initial=np.inf)
        high = np.fmax.reduce(marked, axes, keepdims=True, initial=-np.inf)
        cells = summed(counted)
        weight = cells if weights is None else summed(weights)
        values = values.astype(float)
        mean = summed(values if weights is None else values * weights)
        mean /= np.where(cells > 0, weight, 1)
        values -= mean
        values *= counted
        weighted = values if weights is None else values * weights
        moments = np.stack([cells, weight, mean, summed(weighted * values), low, high])
        if not project:
            return [packed, kept, values, None, moments]
        mass = transposed_product(used if weights is None else weights, bands, float)
        return [packed, kept, keep(transposed_product(weighted, bands, float)), keep(mass), moments]


def _itself(region: Region, block: AnyArray) -> AnyArray:
    return block
