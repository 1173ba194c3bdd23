"""Tables with one point a row: reading them together, and evaluating a function at them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import dask.array as da
import numpy as np

from sandwich_dask.engine.graph.chunked import as_dask, chunks_of, map_located
from sandwich_dask.engine.graph.layout import Layout
from sandwich_dask.engine.graph.windows import Chunks, Region
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray

# Finite tables of the same rows, to one value for each row.
RowFunction: TypeAlias = Callable[..., FloatArray]

_SLAB = 2**16


def floats(block: AnyArray) -> FloatArray:
    """float64, with NaN for masked cells. It may be ``block`` itself."""
    return np.asarray(np.ma.filled(block.astype(np.float64, copy=False), np.nan))


def aligned(*tables: Any) -> tuple[Any, ...]:
    """The tables as they are if all are in memory, and else as dask arrays of the same rows."""
    rows = [chunks[0] for table in tables if (chunks := chunks_of(table))]
    if not rows:
        return tables
    (tasks,) = Layout((rows[0],), {}).task_chunks
    return tuple(as_dask(table, (tasks, table.shape[1:])) for table in tables)


def at_rows(function: RowFunction, *tables: Any) -> Any:
    """``function`` at each row, or NaN where one is not finite. Lazy if any table is."""
    tables = aligned(*tables)
    if isinstance(tables[0], np.ndarray):
        return _in_slabs(function, tables)
    chunks = (tables[0].chunks[0], (1,))
    function = functools.partial(_at_rows, function)
    return map_located("points", function, *tables, at=chunks, chunks=chunks, dtype=float)[:, 0]


def on_grid(function: RowFunction, samples: Sequence[FloatArray], chunks: Chunks) -> da.Array:
    """Lazily, ``function`` at each point of the outer product of ``samples``."""
    places = da.zeros([len(sizes) for sizes in chunks], chunks=1, dtype=bool)
    function = functools.partial(_on_grid, function, samples)
    return map_located("points", function, places, at=chunks, chunks=chunks, dtype=float)


def _in_slabs(function: RowFunction, tables: Sequence[AnyArray]) -> FloatArray:
    out = np.full(len(tables[0]), np.nan)
    for start in range(0, len(out), _SLAB):
        slabs = [floats(table[start : start + _SLAB]) for table in tables]
        good = np.flatnonzero(np.isfinite(np.hstack(slabs)).all(axis=1))
        if len(good):
            out[start + good] = function(*(slab[good] for slab in slabs))
    return out


def _at_rows(function: RowFunction, region: Region, *blocks: AnyArray) -> FloatArray:
    return _in_slabs(function, blocks)[:, None]


def _on_grid(
    function: RowFunction, samples: Sequence[FloatArray], region: Region, _: Any
) -> FloatArray:
    lines = [x[part] for x, part in zip(samples, region, strict=True)]
    points = np.stack(np.meshgrid(*lines, indexing="ij", copy=False), axis=-1)
    return _in_slabs(function, [points.reshape(-1, len(lines))]).reshape(points.shape[:-1])
