"""Binning scattered points in one read, whether or not their range is known.

Without bounds, each bin's width is a power of two and its edges are multiples of that. A chunk
takes the finest such lattice that holds its own points. Every coarser one is a union of those
bins, so chunks merge exactly, and the result does not depend on how the points were cut up.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from sandwich_dask.engine.graph.chunked import map_located
from sandwich_dask.engine.graph.windows import Region
from sandwich_dask.engine.points.rows import aligned, floats
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray

_SLAB = 2**19  # points at a time


@dataclass(frozen=True)
class Ruler:
    """One axis's bins. Bin ``i`` starts at ``origin + (first + i) * width``."""

    origin: float
    width: float
    first: int
    size: int

    @classmethod
    def between(cls, low: float, high: float, size: int) -> "Ruler":
        return cls(low, (high - low) / size, 0, size)

    @classmethod
    def covering(cls, low: float, high: float, most: int) -> "Ruler":
        """The finest lattice of powers of two on which ``most`` bins, 2 or more, hold the range."""
        finest = max(high / most - low / most, max(-low, high) * 2.0**-50, 1e-300)
        width = 2.0 ** math.floor(math.log2(finest))
        while (size := math.floor(high / width) - math.floor(low / width) + 1) > most:
            width *= 2
        return cls(0.0, width, math.floor(low / width), size)

    def locate(self, x: FloatArray) -> tuple[NDArray[np.intp], FloatArray]:
        """Each point's bin, and how far into it the point lies, in widths."""
        place = (x - self.origin) / self.width
        whole = np.clip(np.floor(place), self.first, self.first + self.size - 1)
        return (whole - self.first).astype(np.intp), place - whole

    def at(self, shares: FloatArray | float) -> FloatArray:
        """The coordinate that lies this share of the way into each bin."""
        return self.origin + (self.first + np.arange(self.size) + shares) * self.width


@dataclass(frozen=True, eq=False)
class Bins:
    """All that a fit needs of the points."""

    rulers: tuple[Ruler, ...]
    counts: FloatArray  # one axis for each ruler
    means: FloatArray  # of y; arbitrary where the count is 0
    scatter: float  # the sum of squares of y about its bins' means
    depths: tuple[
        FloatArray, ...
    ]  # for each ruler's bins, the sum of the points' ``locate`` shares
    extent: FloatArray  # (d, 2): the least and greatest x

    def marginal(self, axis: int) -> FloatArray:
        others = tuple(k for k in range(self.counts.ndim) if k != axis)
        return np.asarray(self.counts.sum(axis=others))

    def positions(self, axis: int) -> FloatArray:
        """The mean coordinate of the points in each bin of one axis, or its middle if it has none.

        The middle would shift points that lie on a lattice, and those of a part-filled last bin.
        """
        counts = self.marginal(axis)
        shares = np.where(counts > 0, self.depths[axis] / np.maximum(counts, 1), 0.5)
        return self.rulers[axis].at(np.minimum(shares, 0.999))  # keeps neighbours apart


@dataclass(frozen=True, eq=False)
class Binning:
    """Exactly ``sizes`` bins within ``bounds``, or without them at most so many."""

    sizes: tuple[int, ...]
    bounds: FloatArray | None  # (d, 2)

    def read(self, x: Any, y: Any) -> Bins | None:
        """Read x (n, d) and y (n, 1) once, now. None if no row is finite and within bounds."""
        x, y = aligned(x, y)
        if isinstance(x, np.ndarray):
            return self._bin_all(x, y)
        chunks = ((1,) * x.numblocks[0], (1,))
        parts = map_located("bin", self._task, x, y, at=x.chunks, chunks=chunks, dtype=object)
        meta = np.empty((0, 0), object)
        total = da.reduction(
            parts, self._pool, self._pool, keepdims=True, dtype=object, split_every=16, meta=meta
        )
        bins: Bins | None = compute(total, label="bin")[0].item()
        return bins

    def _task(self, region: Region, x: AnyArray, y: AnyArray) -> AnyArray:
        return np.array([[self._bin_all(x, y)]], object)

    def _pool(self, parts: AnyArray, **_: Any) -> AnyArray:
        return np.array([[functools.reduce(self._merge, parts.flat, None)]], object)

    def _bin_all(self, x: AnyArray, y: AnyArray) -> Bins | None:
        step = max(_SLAB, math.prod(self.sizes))
        slabs = (self._bin(x[i : i + step], y[i : i + step, 0]) for i in range(0, len(x), step))
        return functools.reduce(self._merge, slabs, None)

    def _rulers(self, extent: FloatArray) -> tuple[Ruler, ...]:
        make, spans = (
            (Ruler.covering, extent) if self.bounds is None else (Ruler.between, self.bounds)
        )
        return tuple(
            make(low, high, n) for (low, high), n in zip(spans.tolist(), self.sizes, strict=True)
        )

    def _bin(self, x: AnyArray, y: AnyArray) -> Bins | None:
        columns, y = np.ascontiguousarray(floats(x).T), floats(y)
        good = np.isfinite(y) & np.isfinite(columns).all(axis=0)
        if self.bounds is not None:
            good &= ((columns >= self.bounds[:, :1]) & (columns <= self.bounds[:, 1:])).all(axis=0)
        if not good.all():
            columns, y = np.compress(good, columns, axis=1), y[good]
        if not len(y):
            return None
        extent = np.stack([columns.min(axis=1), columns.max(axis=1)], axis=1)
        rulers, cells, depths = self._rulers(extent), np.zeros(len(y), np.intp), []
        for ruler, column in zip(rulers, columns, strict=True):
            index, shares = ruler.locate(column)
            cells = cells * ruler.size + index
            depths.append(np.bincount(index, shares, ruler.size).astype(float))
        return Bins(rulers, *_gather(rulers, cells, y, np.ones(len(y))), tuple(depths), extent)

    def _merge(self, left: Bins | None, right: Bins | None) -> Bins | None:
        if left is None or right is None:
            return left or right
        both = np.hstack([left.extent, right.extent])
        extent = np.stack([both.min(axis=1), both.max(axis=1)], axis=1)
        rulers = self._rulers(extent)
        depths, cells, means, counts = [np.zeros(ruler.size) for ruler in rulers], [], [], []
        for part in (left, right):
            flat, filled = np.zeros((), np.intp), part.counts > 0
            for k, (old, new) in enumerate(zip(part.rulers, rulers, strict=True)):
                index = new.locate(old.at(0.5))[0]
                starts = (old.at(0.0) - new.at(0.0)[index]) / new.width
                shares = part.depths[k] * (old.width / new.width) + part.marginal(k) * starts
                depths[k] += np.bincount(index, shares, new.size)
                flat = np.add.outer(flat * new.size, index)
            cells.append(flat[filled])
            means.append(part.means[filled])
            counts.append(part.counts[filled])
        total, mean, between = _gather(
            rulers, np.concatenate(cells), np.concatenate(means), np.concatenate(counts)
        )
        scatter = left.scatter + right.scatter + between
        return Bins(rulers, total, mean, scatter, tuple(depths), extent)


def _gather(
    rulers: Sequence[Ruler], cells: AnyArray, y: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray, float]:
    """Each cell's weight and mean, and the weighted sum of squares about those means."""
    shape, level = [ruler.size for ruler in rulers], y[0]
    counts, y = np.bincount(cells, weights, math.prod(shape)).astype(float), y - level
    means = np.bincount(cells, weights * y, len(counts)) / np.maximum(counts, 1)
    y -= means[cells]
    return counts.reshape(shape), (means + level).reshape(shape), float(np.sum(weights * y * y))
