"""Taking any array as input, and mapping a function with matrices over its chunks."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np

from sandwich_dask.engine.graph.windows import Chunks, Region, layer_name, ranges_of
from sandwich_dask.engine.runtime.blas import one_blas_thread
from sandwich_dask.errors import scoped
from sandwich_dask.maths.linalg.band import AnyArray

_stay_flat: ContextVar[bool] = ContextVar("stay flat", default=False)


def flat_results() -> AbstractContextManager[None]:
    """Lazy results that are built inside may have flat blocks, which no one may change."""
    return scoped(_stay_flat, True)


def handing_over() -> Callable[[AnyArray], AnyArray]:
    """The last step for a block of a result that is being built. Users may write to theirs."""
    return np.asarray if _stay_flat.get() else _expanded


def _expanded(block: AnyArray) -> AnyArray:
    return block.copy() if not block.flags.writeable else block


def chunks_of(array: Any) -> Chunks | None:
    """A lazy array's chunks, or its shards if it has them. None for an array in memory."""
    if isinstance(array, np.ndarray):
        return None
    sizes = getattr(array, "shards", None) or getattr(array, "chunks", None) or "auto"
    return normalised(sizes, array.shape, array.dtype)


def normalised(chunks: Any, shape: tuple[int, ...], dtype: Any) -> Chunks:
    """Any of dask's ways to give chunks, as their sizes, with none empty."""
    return tuple(
        tuple(size for size in sizes if size)
        for sizes in da.core.normalize_chunks(chunks, shape, dtype=dtype)
    )


def as_dask(array: Any, chunks: Chunks) -> da.Array:
    """``array`` in the given chunks. A stored array is read a whole task at a time."""
    if isinstance(array, da.Array):
        lazy: da.Array = array.rechunk(chunks, method="tasks")
    else:
        meta = np.empty((0,) * len(chunks), array.dtype)
        lazy = da.from_array(array, chunks, name=layer_name("read"), meta=meta, asarray=False)
    return lazy


def broadcast(array: Any, chunks: Chunks) -> Any:
    """``array``, lazy and spread to the shape of ``chunks``. One that is both is left as it is."""
    shape = tuple(map(sum, chunks))
    if tuple(array.shape) == shape:
        return as_dask(array, chunks) if isinstance(array, np.ndarray) else array
    pairs = zip(array.shape[::-1], chunks[::-1], strict=False)
    own = tuple(sizes if n == sum(sizes) else (1,) for n, sizes in pairs)
    return da.broadcast_to(da.ma.filled(as_dask(array, own[::-1]), 0), shape, chunks)


@dataclass(frozen=True)
class _Located:
    function: Callable[..., Any]
    spans: tuple[tuple[slice, ...], ...]


def map_located(
    step: str,
    function: Callable[..., Any],
    *arrays: da.Array,
    at: Chunks,
    chunks: Chunks,
    dtype: Any,
) -> da.Array:
    """Lazily call ``function(region, *blocks)`` for each block, with one BLAS thread.

    ``region`` is the block's place in the chunks ``at``, and ``chunks`` are the result's. The
    function stands in the graph once, and dask fuses the step with the read or write beside it.
    """
    spans = tuple(tuple(slice(*span) for span in ranges_of(sizes)) for sizes in at)
    shared = dask.delayed(_Located(function, spans), name=layer_name("matrices"), traverse=False)
    meta = np.empty((0,) * len(chunks), dtype)
    mapped: da.Array = da.map_blocks(
        _call, shared, *arrays, name=layer_name(step), chunks=chunks, dtype=dtype, meta=meta
    )
    return mapped


def _call(located: _Located, *blocks: Any, block_id: tuple[int, ...] = ()) -> Any:
    region: Region = tuple(spans[i] for spans, i in zip(located.spans, block_id, strict=True))
    with one_blas_thread():
        return located.function(region, *blocks)
