"""How an array and its core are cut into tasks. It follows from metadata alone."""

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass
from functools import cached_property

import dask

from sandwich_dask.engine.graph.windows import (
    Chunks,
    Ranges,
    joined,
    ranges_of,
    sizes_of,
    windows_of,
)
from sandwich_dask.maths.linalg.band import Band

_DEFAULTS = {
    "task-cells": 2**20,  # smaller chunks are grouped into tasks of about this size
    "block-cells": 2**20,  # the core is cut into blocks of about this size
    "gather-cells": 2**18,  # a core up to this size is brought to the client
    "memory-cells": 2**26,  # on threads, a larger core waits on disk
    "box-cells": 2**22,  # a chunk with its halo is worked on in boxes of up to this size
    "plane-cells": 30 * 2**20,  # of 4 bytes, that one task reads of a column
}
JOIN = 4
# Past this many tasks the scheduler is the limit, so tasks grow up to 16 times their usual size.
_MANY_TASKS = 2**14


def setting(name: str) -> int:
    """The value of ``sandwich.<name>`` in dask's configuration."""
    return int(dask.config.get(f"sandwich.{name}", _DEFAULTS[name]))


def grouped(pieces: Chunks, smoothed: Container[int]) -> Chunks:
    """An array's chunks, grouped into tasks. Smoothed axes grow first, since that saves overlap."""
    chunks = list(pieces)
    while 2 * math.prod(map(max, chunks)) <= setting("task-cells") * (
        16 if math.prod(map(len, chunks)) > _MANY_TASKS else 1
    ):
        divided = [k for k, sizes in enumerate(chunks) if len(sizes) > 1]
        if not divided:
            break
        k = min(divided, key=lambda k: (k not in smoothed, max(chunks[k]), -k))
        chunks[k] = sizes_of(joined(ranges_of(chunks[k]), 2))
    return tuple(chunks)


@dataclass(frozen=True, eq=False)
class Layout:
    """``bands`` holds B for each smoothed axis. The other axes are carried along."""

    chunks: Chunks  # the input's
    bands: Mapping[int, Band]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(sum, self.chunks))

    @property
    def core_shape(self) -> tuple[int, ...]:
        """The shape of the coefficients. The core itself is at most this."""
        return tuple(
            self.bands[k].columns if k in self.bands else n for k, n in enumerate(self.shape)
        )

    @cached_property
    def task_chunks(self) -> Chunks:
        return grouped(self.chunks, self.bands)

    @cached_property
    def windows(self) -> tuple[Ranges, ...]:
        return tuple(windows_of(self.bands.get(k), c) for k, c in enumerate(self.task_chunks))

    @cached_property
    def joins(self) -> tuple[int, ...]:
        """Axes along which to add neighbouring windows, while together they dwarf the core."""
        windows, axes = list(self.windows), list[int]()
        while True:
            excess = {k: sum(sizes_of(windows[k])) / self.core_shape[k] for k in self.bands}
            cells = math.prod(sum(sizes_of(ranges)) for ranges in windows)
            if math.prod(excess.values()) <= 1.5 or cells <= 4 * setting("block-cells"):
                return tuple(axes)
            axes.append(max(excess, key=lambda k: excess[k]))
            windows[axes[-1]] = joined(windows[axes[-1]], JOIN)

    @cached_property
    def block_shape(self) -> tuple[int, ...]:
        """The core is rotated a line of blocks at a time."""
        full = self._coupled_shape
        parts, target = [1] * len(full), setting("block-cells")
        if math.prod(full) > 3 * target:
            while (
                math.prod(shape := [-(-n // p) for n, p in zip(full, parts, strict=True)]) > target
            ):
                parts[shape.index(max(shape))] += 1
        return tuple(-(-n // p) for n, p in zip(full, parts, strict=True))

    def blocks(self, axis: int, length: int) -> Ranges:
        """The blocks along one axis of the core or of the coefficients."""
        step = self.block_shape[axis]
        spans = ((0, length),) if axis in self.bands else self.windows[axis]
        return tuple((i, min(i + step, b)) for a, b in spans for i in range(a, b, step))

    @cached_property
    def stages(self) -> tuple[tuple[int, ...], ...]:
        """The axes rotated by each round of tasks. Those of one block go with the first."""
        divided = [k for k in self.bands if self.block_shape[k] < self.core_shape[k]]
        divided.sort(reverse=True)
        undivided = [k for k in self.bands if k not in divided]
        return ((*divided[:1], *undivided), *((k,) for k in divided[1:]))

    @property
    def gathered(self) -> bool:
        """Whether the core is small enough to handle on the client."""
        return math.prod(self.core_shape) <= setting("gather-cells")

    @property
    def coupled_cells(self) -> int:
        """How much of the core has to be at hand together."""
        return math.prod(self._coupled_shape)

    @property
    def spills_between(self) -> bool:
        """Whether, on threads, what passes between tasks waits on disk."""
        return self.coupled_cells > setting("memory-cells")

    @property
    def spills(self) -> bool:
        """Whether, on threads, the core and the coefficients wait on disk."""
        cells = math.prod(self.core_shape)
        series = cells > 2 * self.coupled_cells and cells > setting("memory-cells") // 16
        return series or cells > setting("memory-cells")

    @property
    def _coupled_shape(self) -> list[int]:
        sizes = enumerate(self.core_shape)
        return [n if k in self.bands else max(self.task_chunks[k]) for k, n in sizes]
