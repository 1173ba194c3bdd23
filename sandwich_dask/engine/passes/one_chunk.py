"""What is done to one chunk, whether it is a whole NumPy array or a cluster's task."""

import math
import string
from collections.abc import Mapping

import numpy as np
from numpy.typing import DTypeLike

from sandwich_dask.engine.graph.windows import Projection
from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray
from sandwich_dask.maths.linalg.flat import only_cell
from sandwich_dask.maths.linalg.transform import BandProduct

# Cells converted to float64 at a time, so that the copy stays in the processor's cache.
_SLAB = 2**17


def project(chunk: AnyArray, bands: Mapping[int, Band]) -> Projection:
    """Apply each band's transpose along its axis, in float64, and take the chunk's moments."""
    if np.ma.is_masked(chunk):
        chunk = np.ma.filled(chunk.astype(np.float64), np.nan)
    chunk = np.asarray(chunk)
    if (cell := only_cell(chunk)) is not None:
        return _of_one_value(float(cell.item()), chunk.shape, bands)
    if chunk.ndim > 1 and abs(chunk.strides[0]) < abs(chunk.strides[-1]):
        window, moments = project(chunk.T, {chunk.ndim - 1 - k: b for k, b in bands.items()})
        return Projection(np.ascontiguousarray(window.T), np.moveaxis(moments.T, 0, -1))

    products = {k: BandProduct(band, transpose=True) for k, band in sorted(bands.items())}
    smoothed = tuple(products)
    cut = _slab_axis(chunk.shape)
    step = max(1, _SLAB * chunk.shape[cut] // chunk.size)
    inner = [k for k in products if k != cut]
    window = np.empty([bands[k].columns if k in inner else n for k, n in enumerate(chunk.shape)])
    # Any value of the slice is near enough to its level for the squares not to cancel.
    level = chunk[tuple(slice(1 if k in bands else None) for k in range(chunk.ndim))].astype(float)
    squares = np.zeros(level.shape)
    # A cluster's workers return freed memory at once, and would fault in each new slab.
    buffer = np.empty(min(step, chunk.shape[cut]) * (chunk.size // chunk.shape[cut]))
    with np.errstate(invalid="ignore", over="ignore"):
        for start in range(0, chunk.shape[cut], step):
            part = (slice(None),) * cut + (slice(start, start + step),)
            slab = reduced = buffer[: chunk[part].size].reshape(chunk[part].shape)
            slab[...] = chunk[part]
            for k in inner:
                reduced = products[k](reduced, k)
            window[part] = reduced
            own = (slice(None),) if cut in bands else part
            slab -= level[own]
            squares[own] += _sum_of_squares(slab, smoothed)
        if cut in products:
            window = products[cut](window, cut)
        count = math.prod(chunk.shape[k] for k in smoothed)
        mean = window.sum(axis=smoothed, keepdims=True) / count  # the splines sum to one
        spread = squares - count * (mean - level) ** 2
    return Projection(window, np.stack([np.full_like(mean, count), mean, spread], axis=-1))


def _of_one_value(value: float, shape: tuple[int, ...], bands: Mapping[int, Band]) -> Projection:
    window = np.full([1 if k in bands else n for k, n in enumerate(shape)], value)
    moments = np.broadcast_arrays(math.prod(shape) / window.size, window, 0.0)
    with np.errstate(invalid="ignore", over="ignore"):
        for k, band in bands.items():
            sums = BandProduct(band, transpose=True)(np.ones(len(band)), 0)
            window = window * sums.reshape(-1, *[1] * (len(shape) - 1 - k))
    return Projection(window, np.stack(moments, axis=-1))


def pool(moments: FloatArray, axis: tuple[int, ...], keepdims: bool = True) -> FloatArray:
    """Merge moments over ``axis``. Their last axis is count, mean, and squares about the mean."""
    count, mean, spread = np.moveaxis(moments, -1, 0)
    with np.errstate(invalid="ignore", over="ignore"):
        total = count.sum(axis, keepdims=True)
        centre = (count * mean).sum(axis, keepdims=True) / total
        spread = (spread + count * (mean - centre) ** 2).sum(axis, keepdims=True)
    pooled = np.stack([total, centre, spread], axis=-1)
    return pooled if keepdims else pooled.squeeze(axis)


def reconstruct(window: AnyArray, bands: Mapping[int, Band], dtype: DTypeLike) -> AnyArray:
    """Apply each band along its axis, in the window's precision, and give ``dtype``."""
    products = {k: BandProduct(band, window.dtype) for k, band in bands.items()}
    # The first axis is the cheapest to multiply along, so it waits for the largest product.
    for k in sorted(products, reverse=True):
        window = products[k](window, k)
    return window.astype(dtype, copy=False)


def _slab_axis(shape: tuple[int, ...]) -> int:
    """The first axis that cuts the chunk finely enough, else the longest."""
    fine = [k for k, n in enumerate(shape) if math.prod(shape) <= 2 * _SLAB * n]
    return fine[0] if fine else int(np.argmax(shape))


def _sum_of_squares(slab: FloatArray, axes: tuple[int, ...]) -> FloatArray:
    shape = [1 if k in axes else n for k, n in enumerate(slab.shape)]
    if math.prod(shape) == 1:
        return np.full(shape, np.vdot(slab, slab))
    every = string.ascii_letters[: slab.ndim]
    kept = "".join(letter for k, letter in enumerate(every) if k not in axes)
    return np.asarray(np.einsum(f"{every},{every}->{kept}", slab, slab)).reshape(shape)
