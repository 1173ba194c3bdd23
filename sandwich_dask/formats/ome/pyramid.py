"""The coarser levels of an image pyramid, as means over blocks of a finer one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sandwich_dask.formats.common.reading import PIECE_CELLS, FileArray, Region, regions, slab_shape


@dataclass(frozen=True, eq=False)
class CoarseLevel(FileArray):
    """Each cell is the mean of the cells of the ``zarr.Array`` ``finer`` under it, NaN aside."""

    finer: Any
    factors: tuple[float, ...]  # finer cells to one of ours, along each axis

    def read(self, region: Region) -> NDArray[Any]:
        level = np.empty([part.stop - part.start for part in region], self.dtype)
        # A shard here may cover eight of the finer level's, which are not all held at once.
        unit = [math.ceil(n / f) for n, f in zip(self.finer.chunks, self.factors, strict=True)]
        piece = slab_shape(level.shape, unit, int(PIECE_CELLS / math.prod(self.factors)))
        for part in regions(level.shape, piece):
            edges = [
                self._edges(axis)[outer.start + inner.start : outer.start + inner.stop + 1]
                for axis, (outer, inner) in enumerate(zip(region, part, strict=True))
            ]
            means = _block_means(self.finer[tuple(slice(e[0], e[-1]) for e in edges)], edges)
            level[part] = means if self.dtype.kind == "f" else np.rint(means)
        return level

    def _edges(self, axis: int) -> NDArray[np.intp]:
        edges = np.rint(np.arange(self.shape[axis] + 1) * self.factors[axis])
        return np.asarray(np.minimum(edges, self.finer.shape[axis]), np.intp)


def _block_means(values: NDArray[Any], edges: Sequence[NDArray[np.intp]]) -> NDArray[np.float64]:
    known = ~np.isnan(values)
    total, count = np.where(known, values, 0), known
    for axis, bounds in enumerate(edges):
        if len(bounds) <= total.shape[axis]:
            total = np.add.reduceat(total, bounds[:-1] - bounds[0], axis, dtype=np.float64)
            count = np.add.reduceat(count, bounds[:-1] - bounds[0], axis, dtype=np.int32)
    with np.errstate(invalid="ignore"):
        return np.asarray(total / count, np.float64)


def factor(fine: int, coarse: int, stated: float) -> float:
    """How many of ``fine`` cells make one of ``coarse``.

    Writers round odd lengths up or down, and state either the whole factor or the ratio of the
    lengths, so the whole factor nearest to ``stated`` is taken whenever it explains the lengths.
    """
    for whole in (round(stated), round(fine / coarse)):
        if whole >= 1 and coarse in (fine // whole, math.ceil(fine / whole)):
            return whole
    return fine / coarse
