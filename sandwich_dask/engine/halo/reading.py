"""Reading chosen parts of an array inside a task, so that two tasks need not share a chunk."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, List, Task, TaskRef

from sandwich_dask.engine.graph.chunked import chunks_of
from sandwich_dask.engine.graph.layout import grouped
from sandwich_dask.engine.graph.windows import Region, layer_name, sizes_of
from sandwich_dask.engine.halo.columns import edges_of, parts
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.maths.linalg.band import AnyArray
from sandwich_dask.maths.linalg.flat import flat, only_cell, tiled, unrepeated

Spans = tuple[tuple[int, int], ...]  # a start and a stop for each axis; they may wrap around


class Piece(NamedTuple):
    corner: tuple[int, ...]
    values: AnyArray


class _Cut(NamedTuple):
    """A part of one chunk, and where its first cell counts as lying."""

    spans: Spans
    corner: tuple[int, ...]


class Unread(NamedTuple):
    """What one chunk gives to a region. It may prove needless, so it is yet to be read."""

    cuts: Sequence[_Cut]
    read: Callable[[], list[Piece]]


class Reader:
    """Makes tasks that read a lazy array. They need ``layer`` in their graph."""

    def __init__(self, array: Any, smoothed: Sequence[int]) -> None:
        self.array, self.layer = array, dict[Any, Any]()
        if isinstance(array, da.Array):
            self.chunks = array.chunks
            self._graph = dict(array.__dask_optimize__(array.dask, array.__dask_keys__()))
            # A future stays on the cluster only while some graph holds it.
            for layer in array.dask.layers.values():
                if layer.is_materialized():
                    self.layer |= {k: v for k, v in layer.items() if isinstance(v, TaskRef)}
            needs = (node.dependencies for node in self._graph.values())
            self._uses = collections.Counter(itertools.chain.from_iterable(needs))
        else:
            self.chunks = grouped(chunks_of(array) or (), smoothed)
            self._source = TaskRef(layer_name("source"))
            self.layer[self._source.key] = DataNode(self._source.key, array)
        self.edges = [edges_of(sizes) for sizes in self.chunks]

    def unread(self, spans: Spans) -> Any:
        """The nested task whose result is an ``Unread`` for each chunk that ``spans`` meet."""
        if not isinstance(self.array, da.Array):
            return Task(None, _unread_spans, self._source, DataNode(None, (self.edges, spans)))
        chunks = []
        for index, cuts in by_chunk(self.edges, spans).items():
            take = self.take(None, index, cuts)
            needs = tuple(take.dependencies)
            # Dask would run a nested task at once, so this one travels as data.
            held = DataNode(None, (cuts, take, needs))
            chunks.append(Task(None, _unread_task, held, List(*map(TaskRef, needs))))
        return List(*chunks)

    def take(self, key: Any, index: tuple[int, ...], cuts: Sequence[_Cut]) -> Task:
        """The task whose result is a list of these pieces of one chunk, which it reads once."""
        if not isinstance(self.array, da.Array):
            return Task(key, _read_cuts, self._source, DataNode(None, cuts))
        origin = [edges[i] for edges, i in zip(self.edges, index, strict=True)]
        chunk = self._private((self.array.name, *index), 0)
        return Task(key, _take, chunk, DataNode(None, origin), DataNode(None, cuts))

    def _private(self, key: Any, users: int) -> Any:
        """The work for ``key`` as one nested task. What others need too stays a dependency."""
        node = self._graph.get(key)
        if isinstance(node, Alias) and node.target != key and self._uses[key] <= users:
            return self._private(node.target, 1)
        if not isinstance(node, Task) or self._uses[key] > users:
            self._share(key)
            return TaskRef(key)
        inner = {need: self._private(need, 1) for need in node.dependencies}
        return node.substitute({k: v for k, v in inner.items() if not isinstance(v, TaskRef)})

    def _share(self, key: Any) -> None:
        pending = [key]
        while pending:
            if (key := pending.pop()) in self._graph and key not in self.layer:
                self.layer[key] = self._graph[key]
                pending.extend(self._graph[key].dependencies)


def by_chunk(edges: Sequence[list[int]], spans: Spans) -> dict[tuple[int, ...], list[_Cut]]:
    """What each chunk gives to ``spans``: one part, or more where they wrap around."""
    along = [
        [(i, (a % ends[-1], a % ends[-1] + b - a), a) for i, a, b in parts(span, ends)]
        for span, ends in zip(spans, edges, strict=True)
    ]
    found = collections.defaultdict(list)
    for choice in itertools.product(*along):
        index, within, corner = zip(*choice, strict=True)
        found[index].append(_Cut(within, corner))
    return found


def read_inputs(inputs: Sequence[Sequence[Unread]], gates: int, dtype: Any) -> list[list[Piece]]:
    """Read now. The first input is zeros of ``dtype`` where one of the next ``gates`` is zero."""
    others = [[piece for chunk in chunks for piece in chunk.read()] for chunks in inputs[1:]]
    first = []
    for cuts, read in inputs[0]:
        unused = [Piece(corner, flat(0, sizes_of(spans), dtype)) for spans, corner in cuts]
        is_shut = gates and all(is_zero(spans_of(piece), others[:gates]) for piece in unused)
        first += unused if is_shut else read()
    return [first, *others]


def is_zero(spans: Spans, inputs: Sequence[Sequence[Piece]]) -> bool:
    """Whether any of the inputs is zero throughout ``spans``."""
    return any(
        not any(unrepeated(values).any() for _, values in overlap(spans, pieces))
        for pieces in inputs
    )


def only_value(spans: Spans, pieces: Sequence[Piece]) -> float | None:
    """The value at ``spans``, if the pieces there are flat and alike."""
    found = set()
    for _, values in overlap(spans, pieces):
        if (cell := unrepeated(values)).size > 1:
            return None
        value = float(cell.item())
        found.add(math.nan if math.isnan(value) else value)  # a set knows this NaN by its identity
    return found.pop() if len(found) == 1 else None


def spans_of(piece: Piece) -> Spans:
    return tuple((at, at + n) for at, n in zip(piece.corner, piece.values.shape, strict=True))


def in_memory(array: AnyArray, spans: Spans) -> list[Piece]:
    """The pieces of a NumPy array that make up ``spans``, as views."""
    (cuts,) = by_chunk([[0, n] for n in array.shape], spans).values()
    return [Piece(corner, plain(array[region_of(at, [0] * array.ndim)])) for at, corner in cuts]


def read_boxes(array: Any, boxes: Sequence[Spans], smoothed: Sequence[int]) -> list[AnyArray]:
    """Read the cells of each box now. A chunk is read once, however many boxes meet it."""
    if isinstance(array, np.ndarray):
        return [assemble(spans, in_memory(array, spans)) for spans in boxes]
    reader, name = Reader(array, smoothed), layer_name("survey")
    cuts: dict[tuple[int, ...], list[_Cut]] = collections.defaultdict(list)
    owners: dict[tuple[int, ...], list[int]] = collections.defaultdict(list)
    for owner, spans in enumerate(boxes):
        for index, found in by_chunk(reader.edges, spans).items():
            cuts[index] += found
            owners[index] += [owner] * len(found)
    keys = [(name, i) for i in range(len(cuts))]
    tasks = {key: reader.take(key, *item) for key, item in zip(keys, cuts.items(), strict=True)}
    everything = Task(name, list, List(*map(TaskRef, keys)))
    graph = HighLevelGraph.from_collections(name, reader.layer | tasks | {name: everything})
    pieces: list[list[Piece]] = [[] for _ in boxes]
    for whose, taken in zip(owners.values(), compute(Delayed(name, graph))[0], strict=True):
        for owner, piece in zip(whose, taken, strict=True):
            pieces[owner].append(piece)
    return [assemble(spans, own) for spans, own in zip(boxes, pieces, strict=True)]


def assemble(spans: Spans, pieces: Sequence[Piece]) -> AnyArray:
    """The cells at ``spans``, from pieces that cover them. It may be a view of one."""
    pieces, origin = list(overlap(spans, pieces)), [start for start, _ in spans]
    if len(pieces) == 1:
        return pieces[0].values
    dtype = np.result_type(*{piece.values.dtype for piece in pieces})
    return tiled(
        sizes_of(spans), dtype, ((region_of(spans_of(p), origin), p.values) for p in pieces)
    )


def overlap(spans: Spans, pieces: Sequence[Piece]) -> Iterator[Piece]:
    """Views of what ``pieces`` have at ``spans``."""
    for corner, values in pieces:
        shared = [
            (max(start, at), min(stop, at + n))
            for (start, stop), at, n in zip(spans, corner, values.shape, strict=True)
        ]
        if all(start < stop for start, stop in shared):
            yield Piece(tuple(start for start, _ in shared), values[region_of(shared, corner)])


def plain(values: Any) -> AnyArray:
    """With NaN for the cells that a masked array hides."""
    if np.ma.is_masked(values):
        return np.asarray(np.ma.filled(values.astype(np.result_type(values, "f4")), np.nan))
    return np.asarray(values)


def region_of(spans: Sequence[tuple[int, int]], origin: Sequence[int]) -> Region:
    return tuple(slice(a - at, b - at) for (a, b), at in zip(spans, origin, strict=True))


def _take(chunk: Any, origin: Sequence[int], cuts: Sequence[_Cut]) -> list[Piece]:
    return [Piece(corner, _detached(plain(chunk[region_of(at, origin)]))) for at, corner in cuts]


def _detached(values: AnyArray) -> AnyArray:
    """Flat if it is one value, and in any case no view that keeps a much larger array alive."""
    if (cell := only_cell(values)) is not None:
        return np.broadcast_to(cell, values.shape)
    return values if _fills(values) else values.copy()


def _fills(values: AnyArray) -> bool:
    """Whether ``values`` takes up most of the memory that it keeps alive."""
    return not isinstance(values.base, np.ndarray) or 2 * values.nbytes > values.base.nbytes


def _read_cuts(array: Any, cuts: Sequence[_Cut]) -> list[Piece]:
    ends = np.array([cut.spans for cut in cuts])
    origin, stops = ends[..., 0].min(0).tolist(), ends[..., 1].max(0).tolist()
    return _take(array[tuple(map(slice, origin, stops))], origin, cuts)


def _unread_spans(array: Any, where: tuple[list[list[int]], Spans]) -> list[Unread]:
    found = by_chunk(*where).values()
    return [Unread(cuts, functools.partial(_read_cuts, array, cuts)) for cuts in found]


def _unread_task(held: tuple[Sequence[_Cut], Task, Sequence[Any]], values: Sequence[Any]) -> Unread:
    cuts, take, needs = held
    return Unread(cuts, functools.partial(take, dict(zip(needs, values, strict=True))))
