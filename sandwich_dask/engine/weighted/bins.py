"""Weights averaged in bins, so that a wide smoother's error bars need only a few of them."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.chunked import chunks_of
from sandwich_dask.engine.graph.windows import Region, ranges_of
from sandwich_dask.engine.halo.mapping import map_halo
from sandwich_dask.maths.linalg.band import AnyArray


@dataclass(frozen=True)
class Bins:
    """``count`` nearly equal bins of ``length`` cells. If ``cyclic``, they repeat past the ends."""

    length: int
    count: int
    cyclic: bool = False
    margin: int = 0  # in bins

    def cells(self, start: int, stop: int) -> tuple[int, int]:
        return start * self.length // self.count, stop * self.length // self.count

    def centres(self) -> AnyArray:
        """Where the bins' centres lie among the cells."""
        return (np.arange(self.count) + 0.5) * self.length / self.count - 0.5

    def places(self, start: int, stop: int) -> AnyArray:
        """Where these cells lie among the bins' centres."""
        places = (np.arange(start, stop) + 0.5) * self.count / self.length - 0.5
        return places if self.cyclic else np.clip(places, 0, self.count - 1)

    def around(self, start: int, stop: int) -> tuple[int, int]:
        """The bins between which these cells lie."""
        if self.count == self.length:
            return start, stop
        return math.floor(self.places(start, start + 1)[0]), math.ceil(
            self.places(stop - 1, stop)[0]
        ) + 1

    def __call__(self, start: int, stop: int) -> tuple[int, int]:
        """``around``, with the margin: a ``Reach``."""
        low, high = self.around(start, stop)
        low, high = low - self.margin, high + self.margin
        return (low, high) if self.cyclic else (max(low, 0), min(high, self.count))

    def spread(self, values: AnyArray, axis: int, start: int, stop: int) -> AnyArray:
        """Values at the bins ``around`` these cells, interpolated to the cells."""
        if self.count == self.length:
            return values
        share, below = np.modf(self.places(start, stop) - self.around(start, stop)[0])
        low, high = (values.take(below.astype(int) + i, axis, mode="clip") for i in (0, 1))
        share = share.astype(values.dtype).reshape(-1, *[1] * (values.ndim - axis - 1))
        return np.asarray(low + share * (high - low))


def binned(weights: Any, counts: Mapping[int, int]) -> Any:
    """The float32 means in so many bins along these axes; lazy if ``weights`` are."""
    bins = {k: Bins(weights.shape[k], n) for k, n in counts.items() if n < weights.shape[k]}
    if not bins:
        return weights
    if chunks := chunks_of(weights):
        cuts = (
            {stop * counts.get(k, sum(sizes)) // sum(sizes) for _, stop in ranges_of(sizes)}
            for k, sizes in enumerate(chunks)
        )
        chunks = tuple(tuple(np.diff(sorted({0} | each)).tolist()) for each in cuts)
    return map_halo(
        "bin",
        functools.partial(_means, bins),
        [weights],
        reach={k: along.cells for k, along in bins.items()},
        chunks=chunks,
        dtype=np.float32,
        shape=[counts.get(k, n) for k, n in enumerate(weights.shape)],
    )


def _means(bins: Mapping[int, Bins], region: Region, box: Region, weights: AnyArray) -> AnyArray:
    for k, along in bins.items():
        edges = np.arange(region[k].start, region[k].stop + 1) * along.length // along.count
        weights = np.add.reduceat(weights, edges[:-1] - edges[0], k, np.float32)
        weights /= np.diff(edges).reshape(-1, *[1] * (weights.ndim - k - 1))
    return weights
