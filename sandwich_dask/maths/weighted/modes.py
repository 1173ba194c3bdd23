"""The smoother of complete data as an operator on the cells of an array in memory."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray
from sandwich_dask.maths.linalg.transform import rotated_h
from sandwich_dask.maths.pspline.spectrum import Spectrum
from sandwich_dask.maths.weighted.equations import penalty

LONGEST = 2100  # samples of an axis whose smoother is formed outright
_TILE = 32
_SLAB = 2**16  # cells that all the tiles visit in turn, while they are in the cache


@dataclass(frozen=True, eq=False)
class Modes:
    """One axis's spectrum, at its samples."""

    shapes: FloatArray  # A, (samples, rank)
    spectrum: Spectrum
    places: FloatArray  # of the samples, in segments
    period: float | None  # in segments

    @classmethod
    def of(cls, band: Band, spectrum: Spectrum, period: float | None = None) -> "Modes":
        places = band.times(np.arange(float(band.columns)))
        return cls(band.times(spectrum.rotation), spectrum, places, period)


class Tiled:
    """A matrix that is mostly zero, cut into dense tiles, to apply along an axis."""

    def __init__(self, matrix: AnyArray, dtype: Any) -> None:
        self._rows, self._tiles = len(matrix), []
        step = _TILE * max(1, len(matrix) // matrix.shape[1])
        for start in range(0, len(matrix), step):
            rows = slice(start, start + step)
            used = np.flatnonzero(matrix[rows].any(0))
            columns = slice(used.min(initial=matrix.shape[1] - 1), used.max(initial=0) + 1)
            tile = np.ascontiguousarray(matrix[rows, columns], dtype)
            self._tiles.append((rows, columns, tile, tile.T.copy()))

    def __call__(self, array: AnyArray, axis: int, out: AnyArray | None = None) -> AnyArray:
        before, after = array.shape[:axis], array.shape[axis + 1 :]
        out = np.empty((*before, self._rows, *after), array.dtype) if out is None else out
        source, target = (a.reshape(math.prod(before), -1, math.prod(after)) for a in (array, out))
        step = max(_SLAB // source[0].size, 128 if source.shape[2] == 1 else 1)
        for part in (slice(start, start + step) for start in range(0, len(source), step)):
            for rows, columns, tile, transposed in self._tiles:
                if source.shape[2] == 1:
                    np.matmul(source[part, columns, 0], transposed, out=target[part, rows, 0])
                else:
                    np.matmul(tile, source[part, columns], out=target[part, rows])
        return out


class Remainder:
    """``I - S``, for complete data whose weights all equal ``weight``.

    Across a hole its eigenvalues are far below the rounding error of S, so in float32 it is not
    formed as a difference of the two. That is possible only if it ``is_separable``.
    """

    def __init__(
        self, modes: Mapping[int, Modes], lam: Mapping[int, float], weight: float, dtype: Any
    ) -> None:
        self._modes, self._weight = modes, weight
        self._costs = {k: lam[k] * axis.spectrum.eigenvalues for k, axis in modes.items()}
        self._separable = is_separable(modes, weight)
        if self._separable:
            self._tiles = {
                k: Tiled(_remainder(modes[k].shapes, costs, dtype), dtype)
                for k, costs in self._costs.items()
            }

    def __call__(self, cells: AnyArray, out: Any = None) -> AnyArray:
        if not self._separable:
            shapes = {k: axis.shapes for k, axis in self._modes.items()}
            return np.asarray(np.subtract(cells, rotated_h(shapes, self._shrunk(cells)), out=out))
        first, *others = sorted(self._tiles)
        out = self._tiles[first](cells, first, out)
        step = max(_SLAB // cells[0].size, 64 if cells.ndim == 2 else 1)
        for start in range(0, len(cells), step):
            slab, found = cells[start : start + step], out[start : start + step]
            for k in others:
                found += self._tiles[k](slab - found, k)
        return np.asarray(out)

    def coefficients(self, cells: AnyArray) -> AnyArray:
        """Those of the spline S makes of ``cells``, in their precision."""
        if not self._separable:
            rotations = {k: axis.spectrum.rotation for k, axis in self._modes.items()}
            return rotated_h(rotations, self._shrunk(cells))
        for k, axis in self._modes.items():
            matrix = axis.spectrum.rotation / (1 + self._costs[k]) @ axis.shapes.T
            matrix[np.abs(matrix) < np.finfo(cells.dtype).eps / 16] = 0
            cells = Tiled(matrix, cells.dtype)(cells, k)
        return cells

    def _shrunk(self, cells: AnyArray) -> AnyArray:
        core = rotated_h({k: axis.shapes.T for k, axis in self._modes.items()}, cells)
        terms = [c.reshape(-1, *[1] * (cells.ndim - k - 1)) for k, c in self._costs.items()]
        core /= 1 + penalty(terms) / self._weight
        return core


def is_separable(modes: Mapping[int, Modes], weight: float) -> bool:
    """Only at a weight of 1 is S a product of the axes' smoothers, and those must fit in memory."""
    return weight == 1 and all(len(axis.shapes) <= LONGEST for axis in modes.values())


def _remainder(shapes: FloatArray, costs: FloatArray, dtype: Any) -> FloatArray:
    """One axis's ``I - S``, rounded so that in ``dtype`` its rows still sum to exactly zero."""
    if len(shapes) == len(costs):
        half = shapes * np.sqrt(costs / (1 + costs))
        matrix = half @ half.T
    else:
        half = shapes / np.sqrt(1 + costs)
        matrix = np.eye(len(shapes)) - half @ half.T
    unit = 2.0 ** np.frexp(np.abs(matrix).max())[1] * max(float(np.finfo(dtype).eps), 2.0**-40)
    matrix = np.rint(matrix / unit) * unit
    matrix[np.diag_indices_from(matrix)] -= matrix.sum(1)
    return np.asarray(matrix)
