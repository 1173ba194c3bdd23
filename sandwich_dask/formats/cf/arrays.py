"""Lazy arrays made of others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sandwich_dask.formats.common.base import LazyArray
from sandwich_dask.formats.common.reading import FileArray, Region


@dataclass(frozen=True, eq=False)
class _InMemory(FileArray):
    values: NDArray[Any]

    def read(self, region: Region) -> NDArray[Any]:
        return self.values[region]


def in_memory(values: NDArray[Any]) -> LazyArray:
    return _InMemory("memory", values.shape, values.dtype, values.shape, values)


@dataclass(frozen=True, eq=False)
class _Joined(FileArray):
    parts: Sequence[LazyArray]
    axis: int
    edges: NDArray[np.int64]

    def read(self, region: Region) -> NDArray[Any]:
        wanted, blocks = region[self.axis], []
        first = int(np.searchsorted(self.edges, wanted.start, "right")) - 1
        for i in range(first, int(np.searchsorted(self.edges, wanted.stop))):
            start = int(self.edges[i])
            own = slice(max(wanted.start - start, 0), wanted.stop - start)
            blocks.append(self.parts[i][(*region[: self.axis], own, *region[self.axis + 1 :])])
        return np.concatenate(blocks, self.axis)


def joined(parts: Sequence[LazyArray], axis: int, where: str) -> LazyArray:
    """``parts`` end to end along ``axis``."""
    edges = np.cumsum([0, *(part.shape[axis] for part in parts)])
    shape = (*parts[0].shape[:axis], int(edges[-1]), *parts[0].shape[axis + 1 :])
    dtype = np.result_type(*{part.dtype for part in parts})
    chunks = max(parts, key=lambda part: part.chunks[axis]).chunks
    return _Joined(where, shape, dtype, chunks, parts, axis, edges)


@dataclass(frozen=True, eq=False)
class _Stacked(FileArray):
    inner: LazyArray

    def read(self, region: Region) -> NDArray[Any]:
        return self.inner[region[1:]][None]


def stacked(array: LazyArray) -> LazyArray:
    """``array`` under a new first axis."""
    where = getattr(array, "where", "the source")
    return _Stacked(where, (1, *array.shape), array.dtype, (1, *array.chunks), array)
