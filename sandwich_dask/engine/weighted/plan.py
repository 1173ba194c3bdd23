"""What a fit with a mask, weights or ``robust`` costs beyond one of complete data."""

import math
from dataclasses import dataclass

from sandwich_dask.engine.graph.layout import Layout, setting
from sandwich_dask.engine.passes.plan import Plan
from sandwich_dask.engine.runtime.execution import current_client

_CORES = 10  # the solver's vectors; the plan of complete data covers the products between them
_COARSE_BIN = 150  # bytes, with the inner solver's vectors
_SLICE = 300  # bytes of statistics and step lengths


def cores_spill(layout: Layout, itemsize: int) -> bool:
    """Whether, on threads, the solver's vectors wait on disk."""
    return layout.spills or math.prod(layout.core_shape) * itemsize > setting("memory-cells")


@dataclass(frozen=True, eq=False)
class WeightedPlan(Plan):
    """``tasks`` is about the size of one graph. The solver runs one for each step."""

    cell_bytes: int  # what weighing a cell takes, beyond reading it

    @property
    def chunk_memory(self) -> int:
        return super().chunk_memory + self.cell_bytes * math.prod(map(max, self.task_chunks))

    def peak_memory(self, threads: int | None = None, cluster: bool | None = None) -> int:
        layout, peak = self.layout, super().peak_memory(threads, cluster)
        if current_client() is not None if cluster is None else cluster:
            return peak
        cells = math.prod(layout.shape)
        slices = cells // math.prod(map(len, layout.bands.values()))
        if not cores_spill(layout, self.output_itemsize):
            peak += _CORES * self.output_itemsize * math.prod(layout.core_shape)
        return peak + cells // 8 + _COARSE_BIN * min(cells, 2**20) + _SLICE * slices
