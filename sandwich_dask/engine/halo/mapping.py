"""Mapping a function over an array's chunks, each with a halo of its neighbours' cells."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import dask.array as da
import dask.threaded
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from sandwich_dask.engine.graph.chunked import broadcast, chunks_of, handing_over, normalised
from sandwich_dask.engine.graph.layout import grouped, setting
from sandwich_dask.engine.graph.windows import Chunks, Region, joined, layer_name, sizes_of
from sandwich_dask.engine.halo.columns import Columns, Reach, edges_of, parts
from sandwich_dask.engine.halo.reading import (
    Piece,
    Reader,
    Spans,
    Unread,
    assemble,
    in_memory,
    is_zero,
    only_value,
    overlap,
    read_inputs,
    region_of,
)
from sandwich_dask.engine.runtime.blas import one_blas_thread
from sandwich_dask.engine.runtime.execution import compute, current_client
from sandwich_dask.maths.linalg.band import AnyArray
from sandwich_dask.maths.linalg.flat import cellwise, flat, tiled, unrepeated

# Takes a region of the output, the region of the input that it needs, and each input's cells
# there, which it must leave unchanged. Gives the output's cells.
BoxFunction: TypeAlias = Callable[..., AnyArray]
_LADDER = 16  # tasks whose last has thousands of paths: more than one block's reads add


class Known(NamedTuple):
    """What a function is known to do, so that empty chunks can be spared it."""

    gates: int = 0  # how many arrays after the first make its cells missing where they are zero
    blank: bool = False  # the output is on the input's grid, and NaN where that is missing
    gain: float | None = None  # a constant array, given alone, comes out multiplied by this


def map_halo(
    step: str,
    function: BoxFunction,
    arrays: Sequence[Any],
    *,
    reach: Mapping[int, Reach],
    chunks: Chunks | None,
    dtype: Any,
    shape: Sequence[int] | None = None,
    tiles: Mapping[int, int] | None = None,
    known: Known | None = None,
) -> Any:
    """``function``'s results as one array: lazy in ``chunks``, or with None now, in memory.

    The other ``arrays`` broadcast against the first. Cells that a masked array hides arrive as
    NaN. ``shape`` is the output's, if there are no ``chunks`` and it is not the input's.
    With ``tiles``, the function's regions have these sides, whatever the chunks.
    A chunk may be read more than once, and so may any dask task that serves it alone.
    """
    work = _Work(
        function, reach, np.dtype(dtype), setting("box-cells"), tiles or {}, known or Known()
    )
    first, arrays = arrays[0], spread(arrays)
    if chunks is None and all(isinstance(array, np.ndarray) for array in arrays):
        return _in_memory(work, arrays, tuple(shape or first.shape))
    source = chunks_of(first) or even_chunks(first.shape)
    output = chunks or even_chunks(tuple(shape or first.shape))
    readers = [Reader(broadcast(array, source), tuple(reach)) for array in arrays]
    cell_bytes = sum(np.dtype(array.dtype).itemsize for array in arrays)
    # Grouping goes by the output's cells, which would make a summary's task read too much.
    summary = 2 * math.prod(map(sum, output)) < math.prod(first.shape)
    blocks = output if summary else grouped(output, reach)
    blocks = tuple(_in_tiles(sizes, work.tiles.get(k, 1)) for k, sizes in enumerate(blocks))
    columns = Columns(source, blocks, reach, cell_bytes)
    lazy = _in_columns(step, work, readers, columns).rechunk(output, method="tasks")
    return compute(lazy)[0] if chunks is None else lazy


def spread(arrays: Sequence[Any]) -> list[Any]:
    """All in the shape of the first. They stay in memory only if all of them are."""
    first, *others = arrays
    if all(isinstance(array, np.ndarray) for array in arrays):
        return [first, *(np.broadcast_to(np.ma.filled(array, 0), first.shape) for array in others)]
    chunks = chunks_of(first) or even_chunks(first.shape)
    return [broadcast(array, chunks) for array in arrays]


def _in_tiles(sizes: tuple[int, ...], side: int) -> tuple[int, ...]:
    """Each cut moved on to the next border between tiles."""
    edges = edges_of(sizes)
    return tuple(
        np.diff(sorted({min(-(-edge // side) * side, edges[-1]) for edge in edges})).tolist()
    )


def even_chunks(shape: tuple[int, ...]) -> Chunks:
    """For an array that has none of its own."""
    return normalised(
        da.core.normalize_chunks("auto", shape, setting("box-cells") // 2, "u1"), shape, "u1"
    )


@dataclass(frozen=True, eq=False)
class _Work:
    function: BoxFunction
    reach: Mapping[int, Reach]
    dtype: np.dtype[Any]
    most_cells: int
    tiles: Mapping[int, int]
    known: Known

    def __call__(self, block: Spans, pieces: Sequence[Sequence[Piece]]) -> AnyArray:
        """The output at ``block``, given pieces of each input."""
        if len(divided := list(self.divide(block))) == 1:
            return self._one(block, pieces)
        origin = [start for start, _ in block]
        done = ((region_of(spans, origin), self._one(spans, pieces)) for spans in divided)
        return tiled(sizes_of(block), self.dtype, done)

    def needed(self, block: Spans) -> Spans:
        return tuple(self.reach[k](*s) if k in self.reach else s for k, s in enumerate(block))

    def _one(self, spans: Spans, pieces: Sequence[Sequence[Piece]]) -> AnyArray:
        box = self.needed(spans)
        if (value := self._foregone(spans, box, pieces)) is not None:
            return flat(value, sizes_of(spans), self.dtype)
        cells = (assemble(box, own) for own in pieces)
        with one_blas_thread():
            out = self.function(_slices(spans), _slices(box), *cells)
        return cellwise(lambda cells: cells.astype(self.dtype, copy=False), out)

    def _foregone(
        self, spans: Spans, box: Spans, pieces: Sequence[Sequence[Piece]]
    ) -> float | None:
        """The output's one value, if it is known without the function."""
        (first, *others), (gates, blank, gain) = pieces, self.known
        if blank:
            own = only_value(spans, first)
            if (own is not None and math.isnan(own)) or is_zero(spans, others[:gates]):
                return math.nan
        if gain is None or others or (value := only_value(box, first)) is None:
            return None
        return gain * value if math.isfinite(value) else None

    def divide(self, block: Spans) -> Iterator[Spans]:
        """Halve a block until its box is small, or until halving would mostly add halo."""
        cells = math.prod(sizes_of(self.needed(block)))
        options = []
        for k, (start, stop) in enumerate(block):
            side = self.tiles.get(k, 1)
            middle = start + -(-(stop - start) // side) // 2 * side
            if middle > start and (k in self.tiles or cells > self.most_cells):
                pair = [(*block[:k], s, *block[k + 1 :]) for s in ((start, middle), (middle, stop))]
                cost = sum(math.prod(sizes_of(self.needed(half))) for half in pair)
                options.append((0 if k in self.tiles else cost, k, pair))
        if options and min(options)[0] < (1.25 if cells < 8 * self.most_cells else 1.6) * cells:
            for half in min(options)[2]:
                yield from self.divide(half)
        else:
            yield block


def _slices(spans: Spans) -> Region:
    return tuple(slice(*span) for span in spans)


def _in_memory(work: _Work, arrays: Sequence[Any], shape: tuple[int, ...]) -> AnyArray:
    whole = tuple((0, n) for n in shape)
    pieces = [in_memory(array, work.needed(whole)) for array in arrays]
    out = np.empty(shape, work.dtype)

    def fill(block: Spans) -> None:
        out[_slices(block)] = work(block, pieces)

    name = layer_name("box")
    tasks = {(name, i): Task((name, i), fill, b) for i, b in enumerate(work.divide(whole))}
    dask.threaded.get(tasks, list(tasks))
    return out


def _in_columns(step: str, work: _Work, readers: Sequence[Reader], columns: Columns) -> da.Array:
    name, read, rim, shared = map(layer_name, (step, "plane", "rim", "function"))
    layer: dict[Any, Any] = {shared: DataNode(shared, (work, handing_over()))}
    stream, edges = columns.stream, edges_of(columns.planes)
    across = [joined(boxes, n) for boxes, n in zip(columns.boxes, columns.widths, strict=True)]
    along = [parts(box, edges) for box in columns.boxes[stream]]
    gated = DataNode(None, (work.known.gates, readers[0].array.dtype))

    def plane(column: tuple[int, ...], index: int, start: int, stop: int) -> TaskRef:
        """The column's cells from ``start`` to ``stop``, which lie in its ``index``-th plane."""
        turn = start - start % edges[-1]
        own = turn + edges[index], turn + edges[index + 1]
        spans = [own if k == stream else across[k][i] for k, i in enumerate(column)]
        key: Any = (read, *column, own[0])
        if key not in layer:
            unread = (reader.unread(tuple(spans)) for reader in readers)
            layer[key] = Task(key, _plane, List(*gate[:1]), gated, *unread)
        if 2 * (stop - start) > own[1] - own[0]:
            return TaskRef(key)
        # A neighbour's rim is cut off, so that the plane need not wait for it, or travel.
        spans[stream] = start, stop
        part: Any = (rim, *column, start, stop)
        if part not in layer:
            layer[part] = Task(part, _rim, DataNode(None, tuple(spans)), TaskRef(key))
        return TaskRef(part)

    by_plane = _counter(layer, len(along), _counter(layer, _LADDER, None)[-1])
    places = list(np.ndindex(*(1 if k == stream else len(a) for k, a in enumerate(across))))
    by_column = dict(zip(places, _counter(layer, len(places), by_plane[-1]), strict=True))
    # A worker would read a plane for each counter that queues, so on a cluster the reads wait for
    # them all. A block with fewer planes hangs on spare gates, which keeps its paths in order.
    # Threads count quickly, and gates would only loosen the order of a ``store`` there.
    gates = range(max(map(len, along)) if current_client() is not None else 0)
    gate = [_counter(layer, 1, by_column[places[-1]])[0] for _ in gates]
    for index in itertools.product(*(range(len(blocks)) for blocks in columns.blocks)):
        column = tuple(0 if k == stream else i // columns.widths[k] for k, i in enumerate(index))
        block = tuple(blocks[i] for blocks, i in zip(columns.blocks, index, strict=True))
        planes = [plane(column, *part) for part in along[index[stream]]]
        turn = List(by_column[column], by_plane[index[stream]], *gate[len(planes) :])
        key: Any = (name, *index)
        layer[key] = Task(key, _block, TaskRef(shared), DataNode(None, block), turn, *planes)
    for reader in readers:
        layer |= reader.layer
    meta = np.empty((0,) * len(columns.blocks), work.dtype)
    graph = HighLevelGraph.from_collections(name, layer)
    return da.Array(graph, name, tuple(map(sizes_of, columns.blocks)), meta=meta)


def _counter(layer: dict[Any, Any], count: int, step: TaskRef | None) -> list[TaskRef]:
    """Add empty tasks, each with as many more paths into it as ``step`` has than the last.

    Dask takes first the task with the most such paths, and ties by name, which would hop between
    columns and hold them all. Hanging the blocks on these makes it sweep each column in turn.
    Real dependencies would too, but one slice, or one lost worker, would then cost the whole pass.
    """
    name, made = layer_name("turn"), list[TaskRef]()
    for i in range(count):
        before = made[-2:] if step is None else [step, *made[-1:]]
        layer[name, i] = Task((name, i), len, List(*before))
        made.append(TaskRef((name, i)))
    return made


def _plane(_: Any, gated: tuple[int, Any], *inputs: Sequence[Unread]) -> list[list[Piece]]:
    return read_inputs(inputs, *gated)


def _rim(spans: Spans, plane: Sequence[Sequence[Piece]]) -> list[list[Piece]]:
    return [[Piece(at, _copy(values)) for at, values in overlap(spans, own)] for own in plane]


def _copy(values: AnyArray) -> AnyArray:
    return np.broadcast_to(unrepeated(values).copy(), values.shape)


def _block(
    shared: tuple[_Work, BoxFunction], block: Spans, _: Any, *planes: Sequence[Sequence[Piece]]
) -> AnyArray:
    work, hand_over = shared
    return hand_over(
        work(block, [list(itertools.chain(*own)) for own in zip(*planes, strict=True)])
    )
