"""Levelling a weighted fit off in its long gaps."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np

from sandwich_dask.engine.graph.blocks import Blocks
from sandwich_dask.engine.graph.layout import Layout
from sandwich_dask.engine.graph.windows import Cover, Region, ranges_of, sizes_of
from sandwich_dask.engine.passes.project import bands_at, merged
from sandwich_dask.engine.passes.rotate import part_of
from sandwich_dask.engine.weighted import holes
from sandwich_dask.engine.weighted.observed import Observed, cells_of
from sandwich_dask.engine.weighted.products import computed, gathered
from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray
from sandwich_dask.maths.weighted.equations import transposed_product
from sandwich_dask.maths.weighted.gaps import levelled
from sandwich_dask.maths.weighted.variance import Uniform
from sandwich_dask.models.grid.result.local import slices_of
from sandwich_dask.models.grid.result.solution import Grid

_MOST_COEFFICIENTS = 2**25  # of a slice that one task levels; a larger one is only bounded
_BLOCK_BYTES = 2**24
_WIDTH = 3.7  # the smoother's full width at half maximum, over ``Uniform.sds``


def level_gaps(
    grid: Grid,
    layout: Layout,
    observed: Observed,
    coefficients: Any,
    lam: FloatArray,
    weight: float,
) -> Any:
    """Now, the coefficients of a fit whose cells have about this ``weight``, levelled off."""
    shape, lazy = coefficients.shape, not isinstance(observed.holes, np.ndarray)
    fits = math.prod(shape[k] for k in grid.positions) <= _MOST_COEFFICIENTS
    widths: dict[tuple[int, ...], dict[int, float]] = {}
    for index in np.ndindex(grid.slices) if fits else ():
        sds = Uniform(grid.axes, lam[index], weight).sds / [axis.spacing for axis in grid.axes]
        widths[index] = dict(zip(grid.positions, _WIDTH * sds, strict=True))
    bases = zip(grid.positions, (axis.basis for axis in grid.axes), strict=True)
    repeats = {k: basis.size - basis.distinct for k, basis in bases}
    level = functools.partial(_levelled, grid.per, widths, repeats, observed.low, observed.high)

    project = functools.partial(_mass, layout.bands, holes.packed_axis(grid.shape))
    windows = tuple(map(sizes_of, layout.windows))
    mass = cells_of(layout, lazy).map("mass", project, observed.holes, chunks=windows, dtype="f4")
    if not lazy:
        ends = [
            (spans[0][0], n - spans[0][1]) for spans, n in zip(layout.windows, shape, strict=True)
        ]
        return Blocks(shape, None).map("", level, coefficients, np.pad(mass, ends))
    in_memory = isinstance(coefficients, np.ndarray)
    uncut = [k for k, count in repeats.items() if fits or count]
    sizes = tuple(-1 if in_memory or k in uncut else "auto" for k in range(len(shape)))
    chunks = da.core.normalize_chunks(sizes, shape, _BLOCK_BYTES, coefficients.dtype)
    ranges = [ranges_of(sizes) for sizes in chunks]
    mass = merged(mass, layout).recut("mass", ranges).boxes
    if in_memory:
        return Blocks(shape, None).map("", level, coefficients, gathered(mass))
    slices = Cover.of(coefficients).recut("slices", ranges).boxes
    found = Blocks(shape, chunks).map("level", level, slices, mass, dtype=coefficients.dtype)
    return computed(found.rechunk(coefficients.chunks, method="tasks"))


def _mass(bands: Mapping[int, Band], axis: int, region: Region, packed: AnyArray) -> AnyArray:
    return transposed_product(holes.unpack(~packed, region, axis), bands_at(bands, region), "f4")


def _levelled(
    per: tuple[int, ...],
    widths: Mapping[tuple[int, ...], Mapping[int, float]],
    repeats: Mapping[int, int],
    low: FloatArray,
    high: FloatArray,
    region: Region,
    coefficients: Any,
    mass: Any,
) -> AnyArray:
    out, mass = np.array(coefficients), np.asarray(mass)
    low, high = part_of(low, region), part_of(high, region)
    for index, part in slices_of(region, per):
        own = widths.get(index, {})
        out[part] = levelled(out[part], mass[part], own, repeats, low[part], high[part])
    return out
