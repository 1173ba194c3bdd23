"""What a pass with a halo will cost, before any data is read."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from sandwich_dask.engine.graph.layout import setting
from sandwich_dask.engine.graph.windows import sizes_of
from sandwich_dask.engine.halo.columns import Columns, Reach, planes_within
from sandwich_dask.engine.passes.plan import TASK_GRAPH, Plan, threads_and_cluster

_PLANES = 2  # that wait for their neighbours, beside one for each thread


@dataclass(frozen=True, eq=False)
class HaloPlan(Plan):
    """There is no core, so ``layout`` serves for its chunks alone."""

    reach: Mapping[int, Reach]
    cell_bytes: int  # of all the inputs together
    box_bytes: int  # what working on one cell of a box takes
    surveyed: int = 0  # bytes read before the pass

    path = "local"

    @cached_property
    def columns(self) -> Columns:
        columns = Columns(self.layout.chunks, self.task_chunks, self.reach, self.cell_bytes)
        _ = columns.reads  # settled now, under the caller's ``planes_within``
        return columns

    @property
    def core_bytes(self) -> int:
        return 0

    @property
    def tasks(self) -> int:
        blocks = math.prod(map(len, self.columns.blocks))
        return blocks + 3 * blocks // math.prod(self.columns.widths)

    @property
    def bytes_read(self) -> int:
        return round(super().bytes_read * self.columns.reads) + self.surveyed

    @property
    def chunk_memory(self) -> int:
        columns = self.columns
        block, box = (
            math.prod(max(sizes_of(r)) for r in each) for each in (columns.blocks, columns.boxes)
        )
        chunk = math.prod(map(max, self.task_chunks))
        working = self.box_bytes * min(box, 2 * setting("box-cells"))
        return working + self.output_itemsize * (block + 3 * chunk)

    def peak_memory(self, threads: int | None = None, cluster: bool | None = None) -> int:
        threads, cluster = threads_and_cluster(threads, cluster)
        columns = self.columns
        boxes = columns.boxes[columns.stream]
        planes = threads + max(_PLANES, max(sizes_of(boxes)) // max(columns.planes))
        held = min(
            planes * columns.plane_bytes,
            round(1.3 * self.cell_bytes * math.prod(self.layout.shape)),
        )
        running = min(threads, self.tasks) * self.chunk_memory
        return self.fixed + TASK_GRAPH * self.tasks * (not cluster) + held + running

    def plane_limit(self, limit: int, threads: int | None, cluster: bool | None) -> float:
        most = float(self.columns.plane_bytes)
        while most > 1 and self._within(most).peak_memory(threads, cluster) > limit:
            if math.prod(self._within(most).columns.widths) == 1:
                return 0
            most *= 0.7
        return most if most < self.columns.plane_bytes else math.inf

    def least_memory(self, threads: int | None, cluster: bool | None) -> int:
        return self._within(0).peak_memory(threads, cluster)

    def as_dict(self, threads: int | None = None, cluster: bool | None = None) -> dict[str, Any]:
        return super().as_dict(threads, cluster) | {"core_shape": []}

    def _within(self, most: float) -> "HaloPlan":
        with planes_within(most):
            narrower = replace(self)
            _ = narrower.columns
        return narrower

    def _with_fewer_knots(self) -> Iterator[Plan]:
        return iter(())
