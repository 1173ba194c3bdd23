"""Filling Zarr arrays block by block, noting each block that is finished."""

import itertools
import math
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import NDArray

from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.jobs.resume.inventory import digest
from sandwich_dask.jobs.resume.workspace import write_json
from sandwich_dask.storage.direct import DirectChunks, is_fill
from sandwich_dask.storage.disk import explaining
from sandwich_dask.storage.location import Location
from sandwich_dask.storage.unpublished import recording

Index = tuple[int, ...]


class BlockWriter:
    """The ``StoreBlocks`` of one target: it skips the blocks in ``finished``, and notes the rest.

    A block is noted even if Zarr stored nothing for it, as it does for one of only fill values.
    """

    def __init__(self, notes: Location, finished: Mapping[str, Mapping[str, int]]) -> None:
        self._notes, self._finished = notes, finished
        self.sizes: dict[str, int] = {}  # of every chunk that the arrays so far should have
        self.chunks_written = self.chunks_resumed = self.bytes_written = 0

    def __call__(self, data: da.Array, target: Any, /) -> None:
        if data.size == 0 or data.ndim == 0:
            target[...] = compute(data)[0]
            return
        unit = target.shards or target.chunks
        data = _in_whole_units(data, unit)
        folder = digest([target.path, data.chunks])[:16]
        resumed: list[Index] = []
        pending: list[Index] = []
        for index in np.ndindex(data.numblocks):
            sizes = self._finished.get(f"{folder}/{_note_name(index)}")
            (pending if sizes is None else resumed).append(index)
            self.sizes |= sizes or {}
        self.chunks_resumed += _measure(data, resumed, unit)
        if not pending:
            return

        starts = tuple(tuple(itertools.accumulate(sizes, initial=0)) for sizes in data.chunks)
        written = da.map_blocks(
            _WriteBlock(target, starts, self._notes.child(folder)),
            data,
            name=f"write-{uuid.uuid4().hex}",
            chunks=(1,) * data.ndim,
            meta=np.empty((0,) * data.ndim, object),
        )
        label = f"write {target.path}".strip()
        for sizes in compute(_only(written, pending) if resumed else written, label=label)[0].flat:
            self.sizes |= sizes
        self.chunks_written += _measure(data, pending, unit)
        self.bytes_written += _measure(data, pending, (1,) * data.ndim) * target.dtype.itemsize


@dataclass(frozen=True, eq=False)
class _WriteBlock:
    target: Any
    starts: tuple[tuple[int, ...], ...]
    notes: Location

    def __call__(self, block: NDArray[Any], block_id: Index = ()) -> NDArray[np.object_]:
        region = tuple(slice(at[i], at[i + 1]) for at, i in zip(self.starts, block_id, strict=True))
        sizes: dict[str, int] = {}
        if direct := DirectChunks.of(self.target, region):
            with explaining("write", self.target.store.label):
                sizes = direct.write(region, block)
        elif not is_fill(block, self.target):
            may_skip = _may_skip_chunks(block, self.target)
            with recording() as sizes:
                self.target.with_config({"write_empty_chunks": not may_skip})[region] = block
        write_json(self.notes.child(_note_name(block_id)), {"sizes": sizes})
        return np.full((1,) * block.ndim, sizes, object)


def _may_skip_chunks(block: NDArray[Any], target: Any) -> bool:
    """Whether Zarr should look for chunks of only fill values, which costs a fifth of a write."""
    if target.fill_value is None:
        return False  # format 2 then leaves the content of an absent chunk undefined
    if block.dtype.kind not in "biuf":
        return True
    corners = block[tuple(slice(None, None, step) for step in target.chunks)]
    return bool(((corners == target.fill_value) | np.isnan(corners)).any())


def _note_name(index: Index) -> str:
    return ".".join(map(str, index)) + ".json"


def _in_whole_units(data: da.Array, unit: Index) -> da.Array:
    """Cut ``data`` so that no two blocks share a shard, which would lose one's cells."""
    cuts = {
        axis: math.ceil(max(sizes) / step) * step
        for axis, (sizes, step) in enumerate(zip(data.chunks, unit, strict=True))
        if any(size % step for size in sizes[:-1])
    }
    return data.rechunk(cuts) if cuts else data


def _measure(data: da.Array, blocks: list[Index], unit: Index) -> int:
    """How many pieces of the shape ``unit`` those blocks hold."""
    along = [[-(-n // step) for n in sizes] for sizes, step in zip(data.chunks, unit, strict=True)]
    return sum(math.prod(map(list.__getitem__, along, index)) for index in blocks)


def _only(array: da.Array, blocks: list[Index]) -> da.Array:
    """Those one-cell blocks of ``array`` in a row, so that dask drops the work of the others."""
    name, rest = f"pending-{uuid.uuid4().hex}", (0,) * (array.ndim - 1)
    layer: Any = {(name, n, *rest): (array.name, *index) for n, index in enumerate(blocks)}
    sources: Any = [array]
    graph = HighLevelGraph.from_collections(name, layer, dependencies=sources)
    chunks = ((1,) * len(blocks), *((1,),) * len(rest))
    return da.Array(graph, name, chunks, meta=np.empty((0,) * array.ndim, object))
