"""The parts of ``(A'WA + penalty) a = A'Wy``, the weighted problem in the rotated basis.

An array may have one more axis in front than the weights, to hold several right-hand sides.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray
from sandwich_dask.maths.linalg.transform import BandProduct, along, rotated_h

TOLERANCE = 0.01  # a solver's RMS error on the used cells, over the noise sd
CUTOFF = 4.685  # the bisquare's, in noise sd; it keeps 95% of the efficiency of least squares
# Cells weighted at a time, so that they stay in the processor's cache.
_SLAB = 2**17


def penalty(terms: Sequence[AnyArray], dtype: Any = np.float64) -> AnyArray:
    """``prod(1 + term) - 1`` of the broadcast ``lam * s``, without losing small terms."""
    most = np.sqrt(np.finfo(dtype).max) / 4
    total = np.minimum(terms[0], most).astype(dtype, copy=False)
    for term in terms[1:]:
        term = np.minimum(term, most).astype(dtype, copy=False)
        total = total * (1 + term)
        total += term
        np.minimum(total, most, out=total)
    return np.asarray(total)


def summed_shrinkage(
    terms: Sequence[FloatArray], counts: Sequence[FloatArray], density: float
) -> float:
    """The edf of complete data whose weights are all ``density``. ``counts`` weigh the terms."""
    shrinkage = density / (density + penalty(np.ix_(*terms)))
    for along_axis in counts[::-1]:
        shrinkage = shrinkage @ along_axis
    return float(shrinkage)


def matching_factor(
    terms: Sequence[FloatArray], counts: Sequence[FloatArray], old: float, new: float
) -> float:
    """The multiple of ``lam`` that keeps edf when the density goes from ``old`` to ``new``.

    On one axis it is their ratio. On more, the penalty also has products of the ``lam``.
    """
    low, high = sorted((math.log(new / old), math.log(new / old) / len(terms)))
    wanted = summed_shrinkage(terms, counts, old)
    while high - low > 0.01:
        middle = (low + high) / 2
        found = summed_shrinkage([math.exp(middle) * term for term in terms], counts, new)
        low, high = (middle, high) if found > wanted else (low, middle)
    return math.exp((low + high) / 2)


def transposed_product(cells: AnyArray, bands: Mapping[int, Band], dtype: DTypeLike) -> AnyArray:
    """Each band's transpose along its axis, in ``dtype``."""
    cells = np.ascontiguousarray(cells, dtype)
    for k in sorted(bands):
        cells = BandProduct(bands[k], dtype, transpose=True)(cells, k)
    return cells


def weighted_gram(window: AnyArray, bands: Mapping[int, Band], weights: AnyArray) -> AnyArray:
    """``B'WB`` times a window of coefficients, in its precision. ``weights`` has full shape."""
    out = {k: BandProduct(band, window.dtype) for k, band in bands.items()}
    back = {k: BandProduct(band, window.dtype, transpose=True) for k, band in bands.items()}
    shape = weights.shape
    cut = next((k for k, n in enumerate(shape) if weights.size <= 2 * _SLAB * n), 0)
    inner = sorted(k for k in bands if k != cut)
    lines = out[cut](window, cut) if cut in bands else window.copy()
    step = max(1, _SLAB * shape[cut] // weights.size)
    for start in range(0, shape[cut], step):
        part = (slice(None),) * cut + (slice(start, start + step),)
        slab = np.ascontiguousarray(lines[part])
        for k in inner[::-1]:
            slab = out[k](slab, k)
        slab *= weights[part]
        for k in inner:
            slab = back[k](slab, k)
        lines[part] = slab
    return back[cut](lines, cut) if cut in bands else lines


class Products:
    """A, for an array in memory: a dense matrix along each axis, then a band along long ones."""

    def __init__(
        self, matrices: Mapping[int, FloatArray], bands: Mapping[int, Band], weights: AnyArray
    ) -> None:
        self.matrices, self.bands, self.weights = matrices, bands, weights
        self._out = {k: BandProduct(band) for k, band in bands.items()}
        self._back = {k: BandProduct(band, transpose=True) for k, band in bands.items()}

    def project(self, cells: AnyArray) -> FloatArray:
        """``A'`` times values at the cells."""
        extra = cells.ndim - self.weights.ndim
        for k, product in self._back.items():
            cells = product(cells, k + extra)
        return rotated_h({k + extra: m.T for k, m in sorted(self.matrices.items())}, cells)

    def gram(self, core: FloatArray) -> FloatArray:
        """``A'WA`` times a core."""
        extra = core.ndim - self.weights.ndim
        for k in sorted(self.matrices, reverse=True):
            core = along(self.matrices[k], core, k + extra)
        for k, product in self._out.items():
            core = product(core, k + extra)
        core *= self.weights
        return self.project(core)

    def pair_sums(self, weights: AnyArray, axis: int, count: int) -> FloatArray:
        """Along ``axis``, the weighted sum of the product of each pair of A's first columns."""
        columns, band = self.matrices[axis][:, :count], self.bands.get(axis)
        length = weights.shape[axis]
        if weights.size // length >= count and length * count**2 <= 2**23:
            columns = columns if band is None else band.times(columns)
            pairs = (columns[:, :, None] * columns[:, None]).reshape(length, -1)
            return along(pairs.T, weights, axis)

        def sums(line: FloatArray) -> AnyArray:
            if band is None:
                return np.asarray((columns.T * line) @ columns)
            weighted = Band(band.first, band.values * line[:, None], band.columns)
            return np.asarray(columns.T @ (weighted.sparse().T @ band.sparse() @ columns))

        lines = np.moveaxis(weights, axis, -1)
        found = np.stack([sums(line) for line in lines.reshape(-1, length)])
        return np.moveaxis(found.reshape(*lines.shape[:-1], -1), -1, axis)


class LowModes:
    """``A'WA`` among the smoothest modes, formed outright for each slice.

    A hole leaves these almost undetermined, so they are what an iteration finds slowest.
    """

    def __init__(self, products: Products, counts: Mapping[int, int]) -> None:
        self.counts = dict(sorted(counts.items()))
        self._places = [k - products.weights.ndim for k in self.counts]
        self._ends = list(range(-len(counts), 0))
        pairs = products.weights
        for k in sorted(counts, key=lambda k: counts[k] ** 2 / products.weights.shape[k]):
            pairs = products.pair_sums(pairs, k, counts[k])
        pairs = self._last(pairs)
        d, size = len(counts), math.prod(counts.values())
        pairs = pairs.reshape(-1, *np.repeat(list(self.counts.values()), 2))
        order = (0, *range(1, 2 * d, 2), *range(2, 2 * d + 1, 2))
        self._gram = pairs.transpose(order).reshape(-1, size, size)

    def solver(self, diagonal: FloatArray) -> Callable[[FloatArray], FloatArray]:
        """The function that solves with ``diagonal``, in the modes' shape, added to the matrix."""
        count, size, _ = self._gram.shape
        matrix = self._gram.astype(float)
        entries = np.einsum("sii->si", matrix)
        entries += self._last(diagonal).reshape(count, size)
        scale = 1 / np.sqrt(entries)
        scale = scale[:, :, None] * scale[:, None]
        inverse = np.linalg.inv(matrix * scale) * scale

        def solve(residual: FloatArray) -> FloatArray:
            moved = self._last(residual)
            sides = moved.reshape(-1, count, size).transpose(1, 2, 0)
            solved = (inverse @ np.ascontiguousarray(sides)).transpose(2, 0, 1)
            return np.asarray(np.moveaxis(solved.reshape(moved.shape), self._ends, self._places))

        return solve

    def _last(self, array: AnyArray) -> AnyArray:
        return np.moveaxis(array, self._places, self._ends)
