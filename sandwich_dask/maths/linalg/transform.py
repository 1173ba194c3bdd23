"""Multiplying an array by a matrix along one axis.

This is the rotated H-transform of Currie, Durban and Eilers, without moving the axes: each
product is a batch of BLAS calls on the array as it lies, so nothing is transposed.
"""

import functools
import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from sandwich_dask.maths.linalg.band import AnyArray, Band

# Rows of output in a dense tile: enough for BLAS, few enough to skip most zeros.
_TILE = 16
# With fewer lines than this, the tiles of a long axis would outweigh the array.
_THIN = 8
# Cells across the first axis, from which a tile of it is worth a round of calls.
_SLAB = 2**13


def along(matrix: AnyArray, array: AnyArray, axis: int) -> AnyArray:
    """Apply an (m, n) matrix along ``axis``, whose length goes from n to m."""
    source = _three_way(array, axis)
    out = np.empty((len(source), len(matrix), source.shape[2]), np.result_type(matrix, array))
    _multiply(matrix, source, out)
    return out.reshape(_resized(array, axis, len(matrix)))


def rotated_h(matrices: Mapping[int, AnyArray], array: AnyArray) -> AnyArray:
    """Apply each matrix along the axis that is its key."""
    for axis, matrix in matrices.items():
        array = along(matrix, array, axis)
    return array


class BandProduct:
    """A band, or its transpose, cut into dense tiles once and applied often.

    To be transposed, the band's ``first`` must be monotonic but for a few jumps, or the tiles
    are needlessly long.
    """

    def __init__(self, band: Band, dtype: DTypeLike = np.float64, transpose: bool = False) -> None:
        self.band, self.dtype, self.transpose = band, np.dtype(dtype), transpose
        self.outputs = band.columns if transpose else len(band)

    def __call__(self, array: AnyArray, axis: int) -> AnyArray:
        """The product along ``axis``."""
        source = _three_way(array, axis)
        out = np.empty(_resized(array, axis, self.outputs), self.dtype)
        target = _three_way(out, axis)
        if array.size < _THIN * source.shape[1]:
            matrix = self.band.sparse().T if self.transpose else self.band.sparse()
            for line, result in zip(source, target, strict=True):
                result[...] = matrix @ line
        else:
            for outputs, inputs, tile in self._tiles:
                _multiply(tile, source[:, inputs], target[:, outputs])
        return out

    @cached_property
    def _tiles(self) -> list[tuple[slice, slice, AnyArray]]:
        band, tiles = self.band, []
        step = _TILE * max(1, round(self.outputs / (len(band) if self.transpose else band.columns)))
        for start in range(0, self.outputs, step):
            stop = min(start + step, self.outputs)
            if self.transpose:
                inputs, tile = self._columns(start, stop)
            else:
                inputs, tile = slice(*band.window(start, stop)), band.cut(start, stop).dense()
            tiles.append((slice(start, stop), inputs, np.ascontiguousarray(tile, self.dtype)))
        return tiles

    def _columns(self, start: int, stop: int) -> tuple[slice, AnyArray]:
        """The rows that touch columns ``start:stop``, and that part of the transpose."""
        band = self.band
        rows = np.flatnonzero((band.first > start - band.width) & (band.first < stop))
        if not len(rows):
            return slice(0, 1), np.zeros((stop - start, 1))
        tile = np.zeros((stop - start + 2 * band.width, rows[-1] + 1 - rows[0]))
        columns = band.first[rows, None] + np.arange(band.width) + band.width - start
        tile[columns, rows[:, None] - rows[0]] = band.values[rows]
        return slice(rows[0], rows[-1] + 1), tile[band.width : -band.width]


def banded_h(products: Mapping[int, BandProduct], array: AnyArray) -> AnyArray:
    """Apply each product along the axis that is its key, for bands that keep about the size.

    The first axis goes first, and a tile at a time, so that the others work in the cache.
    """
    first, *others = sorted(products)
    lead = products[first]
    if not others or math.prod(array.shape[:first]) > 1 or array.size < _SLAB * array.shape[first]:
        return functools.reduce(lambda part, k: products[k](part, k), (first, *others), array)
    shape = [products[k].outputs if k in products else n for k, n in enumerate(array.shape)]
    out, before = np.empty(shape, lead.dtype), (slice(None),) * first
    for outputs, inputs, tile in lead._tiles:
        slab = along(tile, array[(*before, inputs)], first)
        out[(*before, outputs)] = banded_h({k: products[k] for k in others}, slab)
    return out


def _three_way(array: AnyArray, axis: int) -> AnyArray:
    shape = array.shape
    return array.reshape(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))


def _resized(array: AnyArray, axis: int, length: int) -> tuple[int, ...]:
    return (*array.shape[:axis], length, *array.shape[axis + 1 :])


def _multiply(matrix: AnyArray, source: AnyArray, out: AnyArray) -> None:
    if source.shape[2] == 1:
        np.matmul(source[:, :, 0], matrix.T, out=out[:, :, 0])
    else:
        np.matmul(matrix, source, out=out)
