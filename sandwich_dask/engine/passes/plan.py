"""What a fit will cost, before any data is read."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import dask.system
import numpy as np
from dask.utils import format_bytes

from sandwich_dask.engine.graph.layout import JOIN, Layout
from sandwich_dask.engine.graph.windows import Chunks, sizes_of
from sandwich_dask.engine.runtime.execution import current_client
from sandwich_dask.errors import InputError, MemoryWarning, warn
from sandwich_dask.maths.linalg.band import Band

INTERPRETER = 180 * 2**20  # Python with dask, Zarr and their buffers
TASK_GRAPH = 3_000  # bytes a task
_HUGE_TASK = 2**30


@dataclass(frozen=True, eq=False)
class Plan:
    """Sizes are in bytes, before compression."""

    layout: Layout
    names: tuple[str, ...]  # of the smoothed axes
    knots: tuple[int, ...]
    input_itemsize: int
    output_itemsize: int
    # The cost of the local path, where the data will decide between the two.
    otherwise: "Plan | None" = field(default=None, kw_only=True)
    fixed: int = field(default=INTERPRETER, kw_only=True)  # held whatever the tasks do

    path = "global"

    @property
    def task_chunks(self) -> Chunks:
        """Whole multiples of the input's chunks, in which to compute the output."""
        return self.layout.task_chunks

    @property
    def core_bytes(self) -> int:
        return 8 * math.prod(self.layout.core_shape)

    @property
    def bytes_read(self) -> int:
        return math.prod(self.layout.shape) * self.input_itemsize

    @property
    def tasks(self) -> int:
        """About how many tasks both passes have, with the reads and writes fused in."""
        layout = self.layout
        chunks = math.prod(map(len, self.task_chunks))
        joins = sum(chunks // JOIN ** (level + 1) for level in range(len(layout.joins)))
        blocks = [len(layout.blocks(k, n)) for k, n in enumerate(layout.core_shape)]
        lines = sum(math.prod(blocks) // math.prod(blocks[k] for k in s) for s in layout.stages)
        return 4 * chunks + joins + 3 * lines

    @property
    def chunk_memory(self) -> int:
        """What one task needs to read and project a chunk, or to rebuild and write one."""
        chunk = [max(sizes) for sizes in self.task_chunks]
        window = [max(sizes_of(ranges)) for ranges in self.layout.windows]
        # A codec holds the stored bytes and the decoded ones beside the array itself.
        reading = 3 * self.input_itemsize * math.prod(chunk)
        reading += 8 * (
            math.prod(window) + math.prod(map(max, chunk[:1], window)) * math.prod(window[1:])
        )
        writing = self.output_itemsize * (4 * math.prod(chunk) + math.prod(window))
        return max(reading, writing)

    @property
    def line_memory(self) -> int:
        """What one task needs to rotate a line of the core: its parts, itself and its product."""
        layout = self.layout
        longest = max(
            math.prod(
                layout.core_shape[k] if k in axes else n for k, n in enumerate(layout.block_shape)
            )
            for axes in layout.stages
        )
        return 3 * 8 * longest

    def peak_memory(self, threads: int | None = None, cluster: bool | None = None) -> int:
        """The projected peak of one process, or of one worker of a cluster.

        A worker spills the core when it must, so there this is what it cannot do without.
        """
        layout = self.layout
        threads, cluster = threads_and_cluster(threads, cluster)
        threads = min(threads, self.tasks)
        running = threads * max(self.chunk_memory, self.line_memory)
        sizes = [band.columns for band in layout.bands.values()]
        fixed = self.fixed + 16 * sum(size**2 for size in sizes)
        if cluster:
            return fixed + running
        if layout.spills_between:
            held = 0
        elif layout.spills:
            held = 16 * min(threads * layout.coupled_cells, math.prod(layout.core_shape))
        else:
            held = round(2.2 * self.core_bytes)
        spectrum = 8 * 8 * max(sizes) ** 2
        return fixed + TASK_GRAPH * self.tasks + max(running + held, spectrum)

    def least_memory(self, threads: int | None, cluster: bool | None) -> int:
        """The peak, when the job gives up speed to keep it low."""
        other = self.otherwise.least_memory(threads, cluster) if self.otherwise else 0
        return max(self.peak_memory(threads, cluster), other)

    def plane_limit(self, limit: int, threads: int | None, cluster: bool | None) -> float:
        """For ``planes_within``, so that a pass with a halo keeps to ``limit``."""
        return self.otherwise.plane_limit(limit, threads, cluster) if self.otherwise else math.inf

    def require_memory(
        self, limit: int, threads: int | None = None, cluster: bool | None = None
    ) -> None:
        """Refuse a job that cannot fit ``limit``, naming what would."""
        need = self.least_memory(threads, cluster)
        if need <= limit:
            return
        ways = [f"a memory limit of {math.ceil(need / 1e6)}MB"]
        if fewer := next(
            (p for p in self._with_fewer_knots() if p.peak_memory(threads, cluster) <= limit), None
        ):
            ways.append(f"knots {','.join(map(str, fewer.knots))}")
        elif limit > self.fixed:
            ways.append("a copy of the source in smaller chunks")
        raise InputError(
            f"The job needs about {format_bytes(need)} a worker, but the memory limit is "
            f"{format_bytes(limit)}. Give {', or '.join(ways)}."
        )

    def warn_of_huge_chunks(self) -> None:
        if self.chunk_memory > _HUGE_TASK:
            warn(
                f"Chunks of {_times(map(max, self.layout.chunks))} need about "
                f"{format_bytes(self.chunk_memory)} of memory for each thread. If that is too "
                "much, store the source in smaller chunks or shards, or use fewer threads.",
                MemoryWarning,
            )

    def as_dict(self, threads: int | None = None, cluster: bool | None = None) -> dict[str, Any]:
        """The plan, ready for JSON."""
        layout, cells = self.layout, math.prod(self.layout.shape)
        return {
            "shape": list(layout.shape),
            "chunks": [max(sizes) for sizes in layout.chunks],
            "task_chunks": [max(sizes) for sizes in self.task_chunks],
            "knots": dict(zip(self.names, self.knots, strict=True)),
            "core_shape": list(layout.core_shape),
            "core_bytes": self.core_bytes,
            "tasks": self.tasks,
            "bytes_read": self.bytes_read,
            "bytes_written": cells * self.output_itemsize,
            "peak_memory": self.peak_memory(threads, cluster),
            "path": self.path,
            "otherwise": self.otherwise and self.otherwise.as_dict(threads, cluster),
        }

    def describe(self, threads: int | None = None, cluster: bool | None = None) -> str:
        """The plan, a line an item."""
        plan = self.as_dict(threads, cluster)
        rows = {
            "shape": _times(plan["shape"]),
            "chunks": f"{_times(plan['chunks'])} (tasks of {_times(plan['task_chunks'])})",
            "knots": ", ".join(f"{name}={knots}" for name, knots in plan["knots"].items()),
            "core": f"{_times(plan['core_shape'])} ({format_bytes(self.core_bytes)})",
            "tasks": f"about {self.tasks:,}",
            "read": f"{format_bytes(plan['bytes_read'])} uncompressed",
            "written": f"{format_bytes(plan['bytes_written'])} uncompressed",
            "peak memory": f"about {format_bytes(plan['peak_memory'])} a worker",
        }
        if not self.core_bytes:
            rows["core"] = "none: each chunk is smoothed from its halo"
        if other := plan["otherwise"]:
            rows["or else"] = (
                "the local path, if a survey finds finer detail than those knots hold:\n"
                f"{'':<13}about {other['tasks']:,} tasks, {format_bytes(other['bytes_read'])} read"
                f", and {format_bytes(other['peak_memory'])} of memory a worker"
            )
        return "\n".join(f"{label:<12} {value}" for label, value in rows.items() if value)

    def _with_fewer_knots(self) -> Iterator["Plan"]:
        """Plans with ever fewer knots. Their bands have the right windows and no values."""
        for share in 0.8 ** np.arange(1, math.log(max(*self.knots, 1), 1.25)):
            knots = tuple(max(1, int(k * share)) for k in self.knots)
            bands = {}
            for (axis, band), new in zip(self.layout.bands.items(), knots, strict=True):
                first = band.first * new // (band.columns - band.width + 1)
                bands[axis] = Band(first, band.values, new + band.width - 1)
            layout = Layout(self.layout.chunks, bands)
            yield dataclasses.replace(self, layout=layout, knots=knots, otherwise=None)


def threads_and_cluster(threads: int | None, cluster: bool | None) -> tuple[int, bool]:
    """Both, with what a computation would use now in place of None."""
    cluster = current_client() is not None if cluster is None else cluster
    return threads or (1 if cluster else dask.system.CPU_COUNT), cluster


def _times(sizes: Iterable[int]) -> str:
    return " x ".join(map(str, sizes))
