"""The pass that makes the output: each chunk from its own window."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sandwich_dask.engine.graph.chunked import as_dask, map_located
from sandwich_dask.engine.graph.windows import Chunks, Cover, Region, windows_of
from sandwich_dask.engine.passes import one_chunk
from sandwich_dask.engine.passes.project import bands_at
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.maths.linalg.band import AnyArray, Band

# Coefficients up to this size are copied to each worker, which saves a task for each part
# of each window.
_SHARED_BYTES = 2**27


def reconstruct(
    coefficients: Any, bands: Mapping[int, Band], chunks: Chunks | None, dtype: DTypeLike
) -> Any:
    """Apply a band along each of its axes: lazily in ``chunks``, or with None now, in memory.

    Any local linear operator can stand as the bands, and any array as the coefficients.
    """
    if chunks is None:
        if not isinstance(coefficients, np.ndarray):
            shape = [len(bands[k]) if k in bands else n for k, n in enumerate(coefficients.shape)]
            return compute(reconstruct(coefficients, bands, tuple((n,) for n in shape), dtype))[0]
        return one_chunk.reconstruct(coefficients, bands, dtype)
    function = functools.partial(from_window, bands, dtype)
    cut = windows_under(coefficients, bands, chunks)
    return map_located("reconstruct", function, cut, at=chunks, chunks=chunks, dtype=dtype)


def windows_under(coefficients: Any, bands: Mapping[int, Band], chunks: Chunks) -> Any:
    """Lazily, a block of the coefficients for each of the output's ``chunks``."""
    if isinstance(coefficients, np.ndarray):
        coefficients = as_dask(coefficients, tuple((n,) for n in coefficients.shape))
    windows = [windows_of(bands.get(k), sizes) for k, sizes in enumerate(chunks)]
    shared = coefficients.nbytes <= _SHARED_BYTES
    return Cover.of(coefficients).recut("cut", windows, send_whole=shared).boxes


def from_window(
    bands: Mapping[int, Band], dtype: DTypeLike, region: Region, window: AnyArray
) -> AnyArray:
    return one_chunk.reconstruct(window, bands_at(bands, region), dtype)
