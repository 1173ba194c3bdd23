"""Mapping and summing over the blocks of arrays that are cut alike, or over whole NumPy arrays."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.chunked import map_located
from sandwich_dask.engine.graph.windows import Chunks, Region
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray

BlockFunction = Callable[..., Any]  # takes a block's region, then that block of each array


@dataclass(frozen=True)
class Blocks:
    shape: tuple[int, ...]
    chunks: Chunks | None  # None: the arrays are in memory

    def map(
        self,
        step: str,
        function: BlockFunction,
        *arrays: Any,
        chunks: Any = None,
        dtype: Any = float,
    ) -> Any:
        """The function's results: lazy, and cut as ``chunks`` says or else as the input is."""
        if self.chunks is None:
            return function(tuple(slice(0, n) for n in self.shape), *arrays)
        return map_located(
            step, function, *arrays, at=self.chunks, chunks=chunks or self.chunks, dtype=dtype
        )

    def tally(
        self, function: BlockFunction, *arrays: Any, axes: tuple[int, ...], count: int
    ) -> FloatArray:
        """Now, each block's (count, *block) statistics, which have length 1 along ``axes``.

        They come side by side, so that along ``axes`` there is an entry for each block.
        """
        if self.chunks is None:
            return np.asarray(self.map("", function, *arrays))
        sizes = [(1,) * len(c) if k in axes else c for k, c in enumerate(self.chunks)]
        first = axes[0]
        sizes[first] = (count,) * len(sizes[first])
        stacked = functools.partial(_stacked, function, first)
        found = compute(self.map("sum", stacked, *arrays, chunks=tuple(sizes)))[0]
        found = found.reshape(*found.shape[:first], -1, count, *found.shape[first + 1 :])
        return np.asarray(np.moveaxis(found, first + 1, 0))

    def total(
        self, function: BlockFunction, *arrays: Any, axes: tuple[int, ...], count: int
    ) -> FloatArray:
        """``tally``, summed over the blocks."""
        found = self.tally(function, *arrays, axes=axes, count=count)
        return np.asarray(found.sum(tuple(k - len(self.shape) for k in axes), keepdims=True))


def _stacked(function: BlockFunction, axis: int, region: Region, *blocks: Any) -> AnyArray:
    return np.concatenate(list(function(region, *blocks)), axis, dtype=float)
