"""The pass that reads the input: chunks to windows, and on to the core."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np

from sandwich_dask.engine.graph.chunked import as_dask, map_located
from sandwich_dask.engine.graph.layout import JOIN, Layout
from sandwich_dask.engine.graph.windows import Cover, Projection, Region, layer_name, sizes_of
from sandwich_dask.engine.passes import one_chunk
from sandwich_dask.engine.passes.rotate import rotate
from sandwich_dask.engine.runtime.execution import compute, hold
from sandwich_dask.engine.runtime.scratch import Keep, keeper
from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray
from sandwich_dask.maths.linalg.transform import rotated_h

_MILESTONES = 64


def read_core(
    array: Any, layout: Layout, rotations: Mapping[int, FloatArray], per: tuple[int, ...]
) -> tuple[Any, FloatArray]:
    """Read ``array`` once, now, and give its core and its moments.

    The core is a NumPy array if it is small or the input is one, and otherwise a dask array of
    held blocks. The moments have length 1 on all axes but ``per``, and a last axis of cells,
    mean, and sum of squares, each slice taken about its own mean.
    """
    if isinstance(array, np.ndarray):
        window, moments = one_chunk.project(array, layout.bands)
        with np.errstate(invalid="ignore", over="ignore"):
            core = rotated_h({k: rotation.T for k, rotation in rotations.items()}, window)
        return core, _add_slices(moments, _others(layout, per))
    lazy, total, milestones = core_graph(array, layout, rotations, per)
    lazy, total = hold(lazy, total, label="fit", milestones=[milestones])
    return compute(lazy, total) if layout.gathered else (lazy, *compute(total))


def core_graph(
    array: Any, layout: Layout, rotations: Mapping[int, FloatArray], per: tuple[int, ...]
) -> tuple[da.Array, da.Array, da.Array]:
    """Lazily, the core, the moments, and a few small blocks that mark the read's progress."""
    smoothed = tuple(layout.bands)
    windows = map_located(
        "project",
        functools.partial(_project, layout.bands, keeper(layout.spills_between)),
        as_dask(array, layout.task_chunks),
        at=layout.task_chunks,
        chunks=tuple(map(sizes_of, layout.windows)),
        dtype=float,
    )
    by_task = _moments(windows, smoothed)
    total = _reduce(_reduce(by_task, one_chunk.pool, smoothed), _add_slices, _others(layout, per))
    matrices = {k: rotation.T for k, rotation in rotations.items()}
    each = round(_MILESTONES ** (1 / array.ndim))
    spread = tuple(slice(None, None, -(-n // each)) for n in windows.numblocks)
    # From a layer of their own, or dask could not fuse ``by_task`` with its reduction.
    milestones = _moments(windows, smoothed).blocks[spread]
    return rotate(merged(windows, layout), matrices, layout), total, milestones


def _others(layout: Layout, per: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(k for k in range(len(layout.shape)) if k not in (*layout.bands, *per))


def merged(windows: da.Array, layout: Layout) -> Cover:
    """One window a task, as a cover of B'Y that is little larger than B'Y itself."""
    cover = Cover(windows, layout.windows)
    keep = keeper(True)
    finish = (lambda box, _: keep(box)) if layout.spills_between else None
    for axis in layout.joins:
        cover = cover.join(axis, JOIN, finish)
    return cover


def bands_at(bands: Mapping[int, Band], region: Region) -> dict[int, Band]:
    """Each band cut to a chunk's rows and to its window."""
    return {k: band.cut(region[k].start, region[k].stop) for k, band in bands.items()}


def _project(bands: Mapping[int, Band], keep: Keep, region: Region, chunk: AnyArray) -> Any:
    window, moments = one_chunk.project(chunk, bands_at(bands, region))
    return Projection(keep(window), moments)


def _moments(windows: da.Array, smoothed: tuple[int, ...]) -> da.Array:
    chunks = [
        (1,) * len(sizes) if k in smoothed else sizes for k, sizes in enumerate(windows.chunks)
    ]
    moments: da.Array = windows.map_blocks(
        operator.attrgetter("moments"),
        name=layer_name("moments"),
        chunks=(*chunks, (3,)),
        new_axis=windows.ndim,
        meta=np.empty((0,) * (windows.ndim + 1)),
    )
    return moments


def _reduce(moments: da.Array, merge: Any, axes: tuple[int, ...]) -> da.Array:
    if not axes:
        return moments
    reduced: da.Array = da.reduction(
        moments, merge, merge, axis=axes, keepdims=True, dtype=float, split_every=4 ** len(axes)
    )
    return reduced


def _add_slices(moments: FloatArray, axis: tuple[int, ...], keepdims: bool = True) -> FloatArray:
    """Pool slices that each keep their own level, so that only their mean is averaged."""
    with np.errstate(invalid="ignore", over="ignore"):
        total = moments.sum(axis, keepdims=keepdims)
        weighted = (moments[..., 0] * np.abs(moments[..., 1])).sum(axis, keepdims=keepdims)
        total[..., 1] = weighted / total[..., 0]
    return np.asarray(total)
