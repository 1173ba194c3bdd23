"""What a fit with a mask, weights or ``robust`` costs beyond one of complete data."""

import math
from dataclasses import dataclass

import dask

from sandwich_dask.engine.graph.layout import Layout, setting
from sandwich_dask.engine.passes.plan import Plan
from sandwich_dask.engine.runtime.execution import current_client
from sandwich_dask.maths.weighted.modes import LONGEST

_CORES = 10  # the solver's vectors; the plan of complete data covers the products between them
_COARSE_BIN = 150  # bytes, with the inner solver's vectors
_FEWEST_BINS, _MOST_BINS = 2**17, 2**20
_SLICE = 300  # bytes of statistics and step lengths
LEAST_CELLS = 2**15  # a smaller fit can afford to minimise its exact criterion
_CELL_ARRAYS = 10
MASK_BYTES = 16  # ``cell_bytes`` for a mask alone


def suits_cells(layout: Layout) -> bool:
    """Whether the array may be solved in memory, on its cells. They hardly outnumber its core's."""
    cells, most = math.prod(layout.shape), 16 * dask.config.get("sandwich.small-cells", 2**20)
    short = max(map(len, layout.bands.values())) <= LONGEST
    return short and LEAST_CELLS <= cells <= min(int(most), 8 * math.prod(layout.core_shape))


def coarse_bins(cells: int) -> int:
    """How many bins the preconditioner of a fit in chunks may have."""
    return min(max(cells // 8, _FEWEST_BINS), _MOST_BINS)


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
        held = _COARSE_BIN * min(cells, coarse_bins(cells))
        if not cores_spill(layout, self.output_itemsize):
            held += _CORES * self.output_itemsize * math.prod(layout.core_shape)
        if suits_cells(layout):
            # Float weights take three more arrays, and may call for float64.
            each = self.output_itemsize if self.cell_bytes == MASK_BYTES else 11
            held = _CELL_ARRAYS * each * cells
        return peak + cells // 8 + held + _SLICE * slices
