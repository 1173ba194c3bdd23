"""Moving values between windows and blocks: any two ways to cover an array with boxes."""

import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from sandwich_dask.engine.runtime.blas import one_blas_thread
from sandwich_dask.engine.runtime.execution import current_client
from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray

Chunks: TypeAlias = tuple[tuple[int, ...], ...]
Ranges: TypeAlias = tuple[tuple[int, int], ...]  # along one axis; they may overlap
Region: TypeAlias = tuple[slice, ...]
# What a task makes of its box, given where the box lies. It must leave the box unchanged.
Finish: TypeAlias = Callable[[AnyArray, Region], Any]

# On a cluster, a large box that gives less than this share of itself is cut where it lies.
_SLIVER = 0.4
_SMALL_CELLS = 2**18


class Projection(NamedTuple):
    window: Any  # B'Y under the chunk, or that as it was kept
    moments: FloatArray  # see ``one_chunk.pool``; not finite if the chunk has holes


def layer_name(step: str) -> str:
    """A fresh name. Hashing the inputs for a repeatable one would cost as much as the step."""
    return f"sandwich-{step}-{uuid.uuid4().hex}"


def ranges_of(sizes: Sequence[int]) -> Ranges:
    """Consecutive ranges of the given sizes."""
    return tuple(itertools.pairwise(itertools.accumulate(sizes, initial=0)))


def sizes_of(ranges: Ranges) -> tuple[int, ...]:
    return tuple(stop - start for start, stop in ranges)


def windows_of(band: Band | None, sizes: Sequence[int]) -> Ranges:
    """The columns of ``band`` under each chunk. With no band, the chunks themselves."""
    rows = ranges_of(sizes)
    return rows if band is None else tuple(band.window(*span) for span in rows)


def joined(ranges: Ranges, count: int) -> Ranges:
    """The range that each ``count`` neighbours span."""
    groups = (ranges[i : i + count] for i in range(0, len(ranges), count))
    return tuple((min(r[0] for r in group), max(r[1] for r in group)) for group in groups)


def whole(array: AnyArray) -> Region:
    return tuple(slice(0, n) for n in array.shape)


@dataclass(frozen=True)
class Cover:
    """Boxes whose sum is an array: block ``(i, j)`` lies at ``ranges[0][i], ranges[1][j]``.

    A box is anything that ``np.asarray`` takes, or a ``Projection``.
    """

    boxes: da.Array
    ranges: tuple[Ranges, ...]

    @classmethod
    def of(cls, array: da.Array) -> "Cover":
        return cls(array, tuple(map(ranges_of, array.chunks)))

    def recut(
        self,
        step: str,
        ranges: Sequence[Ranges],
        finish: Finish | None = None,
        result: Sequence[Ranges] | None = None,
        dtype: Any = None,
        send_whole: bool = False,
    ) -> "Cover":
        """The sum, lazily, on other boxes.

        ``finish`` stands in the graph once, so it may hold large matrices. ``result`` and
        ``dtype`` describe its outputs, where they differ from its inputs. With ``send_whole``,
        a worker fetches the boxes themselves, however little of them one task needs.
        """
        sources = [
            [[i] for i in range(len(new))] if old == new and _apart(old) else _overlapping(old, new)
            for old, new in zip(self.ranges, ranges, strict=True)
        ]
        return self._gather(step, ranges, sources, finish, result or ranges, dtype, send_whole)

    def join(self, axis: int, count: int, finish: Finish | None = None) -> "Cover":
        """Add up each ``count`` neighbours along ``axis``, which removes their overlap."""
        sources = [[[i] for i in range(len(old))] for old in self.ranges]
        length = len(self.ranges[axis])
        sources[axis] = [list(range(i, min(i + count, length))) for i in range(0, length, count)]
        ranges = list(self.ranges)
        ranges[axis] = joined(ranges[axis], count)
        return self._gather("join", ranges, sources, finish, ranges, None)

    def _gather(
        self,
        step: str,
        ranges: Sequence[Ranges],
        sources: Sequence[Sequence[Sequence[int]]],
        finish: Finish | None,
        result: Sequence[Ranges],
        dtype: Any,
        send_whole: bool = False,
    ) -> "Cover":
        name, sliver, source = layer_name(step), layer_name("sliver"), self.boxes.name
        layer: dict[Any, Any] = {}
        shared = None
        if finish is not None:
            shared = TaskRef(layer_name("matrices"))
            layer[shared.key] = DataNode(shared.key, finish)
        options = [
            [_options(old, span, found) for span, found in zip(new, along, strict=True)]
            for old, new, along in zip(self.ranges, ranges, sources, strict=True)
        ]
        large = math.prod(max(sizes_of(old)) for old in self.ranges) > _SMALL_CELLS
        tiled = all(map(_tiles, self.ranges, ranges))
        may_cut = large and not send_whole and current_client() is not None
        for index in itertools.product(*(range(len(new)) for new in ranges)):
            boxes, moves = [], []
            for choice in itertools.product(*(o[i] for o, i in zip(options, index, strict=True))):
                box, taken, placed, shares = zip(*choice, strict=True)
                key = (source, *box)
                if may_cut and math.prod(shares) < _SLIVER:
                    part = (sliver, *index, *box)
                    layer[part] = Task(part, _take, TaskRef(key), taken)
                    key, taken = part, ()
                boxes.append(TaskRef(key))
                moves.append((taken, placed))
            region = tuple(slice(*new[i]) for new, i in zip(ranges, index, strict=True))
            key = (name, *index)
            layer[key] = Task(key, _assemble, _Recipe(region, moves, tiled), shared, *boxes)
        parent: Any = self.boxes
        graph = HighLevelGraph.from_collections(name, layer, dependencies=[parent])
        meta = np.empty((0,) * len(ranges), dtype or self.boxes.dtype)
        return Cover(da.Array(graph, name, tuple(map(sizes_of, result)), meta=meta), tuple(result))


def _apart(ranges: Ranges) -> bool:
    return all(left[1] <= right[0] for left, right in itertools.pairwise(ranges))


def _tiles(old: Ranges, new: Ranges) -> bool:
    """Whether each place in ``new`` lies in exactly one of ``old``."""
    return old == ranges_of(sizes_of(old)) and max(stop for _, stop in new) <= old[-1][1]


def _overlapping(old: Ranges, new: Ranges) -> list[list[int]]:
    """For each new range, the old ones that meet it; or, in a gap, any one, for its dtype."""
    starts, stops = np.array(old).T
    return [np.flatnonzero((starts < b) & (stops > a)).tolist() or [0] for a, b in new]


def _options(old: Ranges, span: tuple[int, int], found: Sequence[int]) -> list[tuple[Any, ...]]:
    """For each old range found: its index, the overlap within it and within ``span``, its share."""
    options = []
    for i in found:
        start, stop = old[i]
        low = max(start, span[0])
        high = max(min(stop, span[1]), low)
        within = slice(low - start, high - start), slice(low - span[0], high - span[0])
        options.append((i, *within, (high - low) / (stop - start)))
    return options


@dataclass(frozen=True)
class _Recipe:
    region: Region
    moves: list[tuple[Region, Region]]  # for each box, the part taken and where it is placed
    tiled: bool  # the parts fill the region and do not overlap


def _view(box: Any, region: Region) -> AnyArray:
    return np.asarray(box.window if isinstance(box, Projection) else box)[region]


def _take(box: Any, region: Region) -> AnyArray:
    # A view would keep the whole box alive.
    return _view(box, region).copy()


def _assemble(recipe: _Recipe, finish: Finish | None, *boxes: Any) -> Any:
    shape = tuple(part.stop - part.start for part in recipe.region)
    total = _view(boxes[0], recipe.moves[0][0])
    if len(boxes) > 1 or total.shape != shape:
        total = np.empty(shape, total.dtype)
        if not recipe.tiled:
            total.fill(0)  # adding to np.zeros would fault each page in twice
        for box, (taken, placed) in zip(boxes, recipe.moves, strict=True):
            if recipe.tiled:
                total[placed] = _view(box, taken)
            else:
                total[placed] += _view(box, taken)
    if finish is None:
        return total
    with one_blas_thread():
        return finish(total, recipe.region)
