"""How a pass with a halo is cut into blocks, and those into columns. It needs metadata alone.

Reading each chunk once would hold a whole plane of the array's chunks. So the array is cut into
columns that share nothing: each reads its own chunks and the ring around them, plane by plane.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from sandwich_dask.engine.graph.layout import setting
from sandwich_dask.engine.graph.windows import Chunks, Ranges, joined, ranges_of, sizes_of
from sandwich_dask.errors import scoped

# From a range of the output to the samples that it needs. Any outside the axis wrap around.
Reach: TypeAlias = Callable[[int, int], tuple[int, int]]

_most_bytes: ContextVar[float] = ContextVar("plane bytes", default=math.inf)


def planes_within(most: float) -> AbstractContextManager[None]:
    """Passes built inside keep a plane to ``most`` bytes, and so may read more chunks twice."""
    return scoped(_most_bytes, most)


@dataclass(frozen=True)
class Margin:
    """The ``Reach`` of a fixed number of cells on each side."""

    cells: int
    length: int  # of the axis
    cyclic: bool = False

    def __call__(self, start: int, stop: int) -> tuple[int, int]:
        low, high = start - self.cells, stop + self.cells
        return (low, high) if self.cyclic else (max(low, 0), min(high, self.length))


def parts(span: tuple[int, int], edges: list[int]) -> list[tuple[int, int, int]]:
    """``span`` cut at ``edges``, which run from 0 to the axis's length and repeat beyond it.

    Each part is the index of its interval, and its start and stop as ``span`` counts them.
    """
    (start, stop), found = span, []
    while start < stop:
        within = start % edges[-1]
        index = bisect.bisect_right(edges, within) - 1
        end = min(stop, start + edges[index + 1] - within)
        found.append((index, start, end))
        start = end
    return found


def edges_of(sizes: tuple[int, ...]) -> list[int]:
    return list(itertools.accumulate(sizes, initial=0))


@dataclass(frozen=True, eq=False)
class Columns:
    source: Chunks  # the pieces in which the input is read
    output: Chunks
    reach: Mapping[int, Reach]  # an axis left out needs only the output's own range
    cell_bytes: int  # of all the inputs together

    def needed(self, axis: int, span: tuple[int, int]) -> tuple[int, int]:
        return self.reach[axis](*span) if axis in self.reach else span

    @cached_property
    def blocks(self) -> tuple[Ranges, ...]:
        """The output's chunks, grouped where their halo would outweigh them."""
        blocks = list(map(ranges_of, self.output))
        most = min(16 * setting("box-cells"), _most_bytes.get() / 2) / self.cell_bytes
        while 2 * math.prod(max(sizes_of(along)) for along in blocks) <= most:
            now = {k: self._span_cells(k, blocks[k]) for k in self.reach}
            saved = {k: now[k] / self._span_cells(k, joined(blocks[k], 2)) for k in now}
            if not saved or max(saved.values()) < 1.2:
                break
            axis = max(saved, key=lambda k: saved[k])
            blocks[axis] = joined(blocks[axis], 2)
        return tuple(blocks)

    @cached_property
    def boxes(self) -> tuple[Ranges, ...]:
        """The input that each block needs."""
        return tuple(
            tuple(self.needed(k, span) for span in along) for k, along in enumerate(self.blocks)
        )

    @property
    def stream(self) -> int:
        """The axis along which the columns run."""
        return self._best[0]

    @property
    def widths(self) -> tuple[int, ...]:
        """How many blocks a column has along each of the other axes."""
        return self._best[1]

    @cached_property
    def planes(self) -> tuple[int, ...]:
        """The sizes, along ``stream``, of what one task reads."""
        return self._planes(self.stream)

    @property
    def plane_bytes(self) -> int:
        return self._plane_bytes(self.stream, self.widths)

    @property
    def reads(self) -> float:
        """How often a cell of the input is read, on average."""
        return self._reads(self.stream, self.widths)

    @cached_property
    def _best(self) -> tuple[int, tuple[int, ...]]:
        options = [(k, self._widths(k)) for k in self.reach or [0]]
        return min(options, key=lambda o: (round(self._reads(*o), 2), self._plane_bytes(*o)))

    def _widths(self, stream: int) -> tuple[int, ...]:
        """Widen the columns where that saves most reads, while a plane of them is small enough."""
        usual, block = (
            4 * setting("plane-cells"),
            self._plane_bytes(stream, (1,) * len(self.output)),
        )
        # Columns of one large block would read the chunks around it nine times over.
        most = min(max(usual, min(4 * block, 3 * usual)), _most_bytes.get())
        widths = (1,) * len(self.output)
        while True:
            wider = []
            for k in self.reach.keys() - {stream}:
                blocks = len(self.blocks[k])
                if (columns := -(-blocks // widths[k])) > 1:
                    wider.append((*widths[:k], -(-blocks // (columns - 1)), *widths[k + 1 :]))
            wider = [w for w in wider if self._plane_bytes(stream, w) <= most]
            best = min(wider, key=lambda w: self._reads(stream, w), default=widths)
            if self._reads(stream, best) >= self._reads(stream, widths):
                return widths
            widths = best

    def _planes(self, stream: int) -> tuple[int, ...]:
        pieces, blocks = self.source[stream], sizes_of(self.blocks[stream])
        count = round(max(blocks) / sum(blocks) * sum(pieces) / max(pieces))
        return sizes_of(joined(ranges_of(pieces), max(count, 1)))

    def _plane_bytes(self, stream: int, widths: tuple[int, ...]) -> int:
        across = (joined(self.boxes[k], n) for k, n in enumerate(widths) if k != stream)
        cells = math.prod(max(sizes_of(spans)) for spans in across)
        return self.cell_bytes * cells * max(self._planes(stream))

    def _reads(self, stream: int, widths: tuple[int, ...]) -> float:
        reads = 1.0
        for k in self.reach.keys() - {stream}:
            sizes = self.source[k]
            edges = edges_of(sizes)
            found = (parts(span, edges) for span in joined(self.boxes[k], widths[k]))
            reads *= sum(sizes[i] for each in found for i in {i for i, *_ in each}) / edges[-1]
        return reads

    def _span_cells(self, axis: int, ranges: Ranges) -> int:
        return sum(sizes_of(tuple(self.needed(axis, span) for span in ranges)))
