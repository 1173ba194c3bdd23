"""Products with A and the weights: for a small array in memory, and for a large one in chunks."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.blocks import BlockFunction, Blocks
from sandwich_dask.engine.graph.chunked import as_dask
from sandwich_dask.engine.graph.layout import Layout
from sandwich_dask.engine.graph.windows import Cover, Region, sizes_of, windows_of
from sandwich_dask.engine.passes.project import bands_at, merged
from sandwich_dask.engine.passes.rotate import rotate, rotate_back
from sandwich_dask.engine.runtime.execution import compute, hold
from sandwich_dask.engine.runtime.scratch import Keep, keeper
from sandwich_dask.engine.weighted import holes
from sandwich_dask.engine.weighted.equations import Cores, Corner, Equations
from sandwich_dask.engine.weighted.observed import Observed, cells_of, centred, weights_at
from sandwich_dask.engine.weighted.plan import coarse_bins, cores_spill
from sandwich_dask.maths.linalg import probes
from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray
from sandwich_dask.maths.linalg.conjugate import descend, starting_at
from sandwich_dask.maths.linalg.transform import rotated_h
from sandwich_dask.maths.weighted.equations import (
    LowModes,
    Products,
    penalty,
    transposed_product,
    weighted_gram,
)

_DENSE_SAMPLES = 600  # along a longer axis, a band and a rotation beat their product
_DENSE_MODES = 400
_INNER_STEPS = 30
_INNER_ERROR = 1e-2
_FLOOR = 1e-4


class InMemory:
    """Products whose cores are NumPy arrays, in the precision of its weights."""

    def __init__(self, products: Products) -> None:
        self.products = products
        shape = _core_shape(products.weights.shape, products.matrices)
        self.cores = Cores(Blocks(shape, None), tuple(products.matrices), products.weights.dtype)
        self.gram = products.gram
        self._modes: LowModes | None = None

    @classmethod
    def of(
        cls, layout: Layout, rotations: Mapping[int, FloatArray], observed: Observed
    ) -> "InMemory":
        long = {k: band for k, band in layout.bands.items() if len(band) > _DENSE_SAMPLES}
        matrices = {k: v if k in long else layout.bands[k].times(v) for k, v in rotations.items()}
        weigh = functools.partial(weights_at, holes.packed_axis(layout.shape))
        weights = cells_of(layout, False).map("", weigh, observed.holes, observed.values)
        return cls(Products(matrices, long, weights.astype(float)))

    def probes(self, count: int, per: tuple[int, ...]) -> FloatArray:
        """``count`` cores b, such that the sum of ``b'H^-1 b`` estimates edf."""
        weights = self.products.weights
        alone = [n for k, n in enumerate(weights.shape) if k not in per]
        signs = np.expand_dims(probes.probes(alone, count), [k + 1 for k in per])
        return self.products.project(signs * np.sqrt(weights))

    def corner(
        self, terms: Sequence[FloatArray], density: FloatArray, floor: float = 1e-8
    ) -> Corner | None:
        """An exact solver for as many of the smoothest modes as is cheap.

        ``floor`` times the density is added to the penalty, since the cells may be too few to
        fix its null space.
        """
        axes, slices = self.cores.axes, density.size
        most = min(_DENSE_MODES, (2**27 / slices) ** (1 / 3), (2**22 / slices) ** (1 / 2))
        counts = dict(zip(axes, _smoothest(terms, axes, max(most, 1)), strict=True))
        if _too_few(terms, counts, density):
            return None
        if self._modes is None or self._modes.counts != counts:
            self._modes = LowModes(self.products, counts)
        return Corner(counts, self._modes.solver(penalty(_cut(terms, counts)) + floor * density))


class InChunks:
    """Products that are passes over the held weights, and not the data."""

    def __init__(
        self, layout: Layout, rotations: Mapping[int, FloatArray], observed: Observed, dtype: Any
    ) -> None:
        self.layout, self.rotations, self.dtype = layout, rotations, np.dtype(dtype)
        self._weights = observed.holes, observed.values
        self._axis = holes.packed_axis(layout.shape)
        self._out = {k: v.astype(dtype) for k, v in rotations.items()}
        self._back = {k: np.ascontiguousarray(v.T) for k, v in self._out.items()}
        shape, whole = _core_shape(layout.shape, rotations), layout.stages[-1]
        lines = tuple(
            (n,) if k in whole else sizes_of(layout.blocks(k, n)) for k, n in enumerate(shape)
        )
        blocks = Blocks(shape, None if layout.gathered else lines)
        dtype = np.dtype(float) if layout.gathered else self.dtype
        self.cores = Cores(blocks, tuple(rotations), dtype, cores_spill(layout, dtype.itemsize))

    def project(
        self, step: str, function: BlockFunction, *arrays: Any, label: str | None = None
    ) -> Any:
        """The core of the windows that ``function`` makes; lazy unless cores are in memory."""
        layout = self.layout
        kept = functools.partial(_kept, function, self.dtype, keeper(layout.spills_between))
        chunks = tuple(map(sizes_of, layout.windows))
        windows = cells_of(layout, True).map(step, kept, *arrays, chunks=chunks, dtype=self.dtype)
        core = rotate(merged(windows, layout), self._back, layout, dtype=self.cores.dtype)
        return gathered(core, label) if layout.gathered else core

    def gram(self, core: Any) -> Any:
        layout = self.layout
        coefficients = rotate_back(core, self._out, {}, layout, self.dtype, self.dtype)
        if isinstance(coefficients, np.ndarray):
            coefficients = as_dask(coefficients, tuple((n,) for n in coefficients.shape))
        windows = Cover.of(coefficients).recut("cut", layout.windows).boxes
        function = functools.partial(_gram, layout.bands, self._axis)
        return self.project("weigh", function, windows, *self._weights, label="solve")

    def probes(self, count: int, per: tuple[int, ...]) -> Any:
        """One core b, such that ``b'H^-1 b`` estimates edf. So many cells need no more."""
        function = functools.partial(_probe, self.layout.bands, self._axis, self.dtype)
        return computed(self.project("probe", function, *self._weights))

    def corner(self, terms: Sequence[FloatArray], density: FloatArray) -> Corner | None:
        """A rough solver for the smoothest modes, on a coarser grid that fits in memory."""
        coarse = self._coarse
        if coarse is None:
            return None
        counts = {k: coarse.cores.blocks.shape[k] for k in self.rotations}
        if _too_few(terms, counts, density):
            return None
        terms = _cut(terms, counts)
        floored = [penalty(terms) + _FLOOR * density]
        inner = Equations(
            coarse.cores, coarse.gram, floored, density, coarse.corner(terms, density, _FLOOR)
        )

        def solve(residual: FloatArray) -> FloatArray:
            start = starting_at(inner, residual.astype(self.dtype))
            return np.asarray(descend(inner, start, lambda g: _INNER_ERROR * g, _INNER_STEPS).x)

        return Corner(counts, solve)

    @functools.cached_property
    def _coarse(self) -> InMemory | None:
        """The weights summed in bins, with A averaged in them."""
        layout = self.layout
        lengths = {k: len(band) for k, band in layout.bands.items()}
        room = coarse_bins(math.prod(layout.shape))
        room = room * math.prod(lengths.values()) // math.prod(layout.shape)
        most = max(
            (m for m in range(8, 2049) if math.prod(min(m, n) for n in lengths.values()) <= room),
            default=0,
        )
        if not most:
            return None
        bins, matrices = {}, {}
        for k, n in lengths.items():
            count = min(most, n)
            bins[k] = Band(np.arange(n) * count // n, np.ones((n, 1)), count)
            means = (bins[k].sparse().T @ layout.bands[k].sparse()).toarray()
            modes = self.rotations[k][:, : count if count == n else count * 5 // 8]
            matrices[k] = (means @ modes / np.bincount(bins[k].first)[:, None]).astype(self.dtype)
        ranges = tuple(windows_of(bins.get(k), c) for k, c in enumerate(layout.task_chunks))
        function = functools.partial(_binned, bins, self._axis, self.dtype)
        sums = cells_of(layout, True).map(
            "bin", function, *self._weights, chunks=tuple(map(sizes_of, ranges))
        )
        cover = Cover(sums, ranges)
        for k in range(len(ranges)):
            while len(cover.ranges[k]) > 1:
                cover = cover.join(k, 16)
        weights = compute(cover.boxes)[0].astype(self.dtype)
        for k in lengths:  # an empty plane of bins adds nothing to any product
            used = weights.any(tuple(i for i in range(weights.ndim) if i != k))
            weights, matrices[k] = weights.compress(used, k), matrices[k][used]
        return InMemory(Products(matrices, {}, weights))


def cores_of(
    products: InMemory | InChunks,
    layout: Layout,
    rotations: Mapping[int, FloatArray],
    observed: Observed,
) -> tuple[Any, Any]:
    """Now, ``A'W(y - level)`` and ``A'W1``."""
    functions = functools.partial(centred, observed.level), _mass
    windows = observed.data, observed.mass, observed.moments
    if isinstance(products, InChunks):
        data, mass = (
            computed(products.project("centre", function, *windows)) for function in functions
        )
    else:
        back = {k: v[slice(*layout.windows[k][0])].T for k, v in rotations.items()}
        everything = cells_of(layout, False)
        data, mass = (
            rotated_h(back, everything.map("", function, *windows)) for function in functions
        )
    return data, mass


def gathered(array: Any, label: str | None = None) -> AnyArray:
    """Now, a lazy array whose blocks may be on disk."""
    return np.asarray(compute(array.map_blocks(np.asarray, dtype=array.dtype), label=label)[0])


def computed(array: Any) -> Any:
    return array if isinstance(array, np.ndarray) else hold(array)[0]


def _core_shape(shape: Sequence[int], matrices: Mapping[int, FloatArray]) -> tuple[int, ...]:
    return tuple(matrices[k].shape[1] if k in matrices else n for k, n in enumerate(shape))


def _smoothest(terms: Sequence[FloatArray], axes: Sequence[int], most: float) -> list[int]:
    """How many modes of each axis to take, least penalised first, up to ``most`` in all."""
    costs = [
        np.moveaxis(term, k, 0).reshape(term.shape[k], -1).min(1)
        for term, k in zip(terms, axes, strict=True)
    ]
    counts = [1] * len(costs)
    while growing := [
        i
        for i, count in enumerate(counts)
        if count < len(costs[i]) and math.prod(counts) // count * (count + 1) <= most
    ]:
        counts[min(growing, key=lambda i: (costs[i][counts[i]], counts[i]))] += 1
    return counts


def _too_few(terms: Sequence[FloatArray], counts: Mapping[int, int], density: FloatArray) -> bool:
    """Whether modes beyond ``counts`` are so free that solving without them would mislead."""
    beyond = (
        term.take([count], k) / density
        for term, (k, count) in zip(terms, counts.items(), strict=True)
        if count < term.shape[k]
    )
    return any(costs.max() < 1e-6 for costs in beyond)


def _cut(terms: Sequence[FloatArray], counts: Mapping[int, int]) -> list[FloatArray]:
    corner = tuple(slice(counts.get(k)) for k in range(terms[0].ndim))
    return [term[corner] for term in terms]


def _kept(function: BlockFunction, dtype: Any, keep: Keep, region: Region, *blocks: Any) -> Any:
    return keep(function(region, *blocks).astype(dtype, copy=False))


def _mass(region: Region, data: Any, mass: Any, moments: Any) -> AnyArray:
    return np.asarray(mass)


def _gram(
    bands: Mapping[int, Band], axis: int, region: Region, window: AnyArray, *stored: Any
) -> AnyArray:
    weights, bands = weights_at(axis, region, *stored), bands_at(bands, region)
    if not weights.any():
        return np.broadcast_to(np.zeros((), window.dtype), window.shape)
    short = all(band.columns <= _DENSE_SAMPLES // 4 for band in bands.values())
    if short and weights.dtype == bool and weights.all():
        return rotated_h({k: b.gram().astype(window.dtype) for k, b in bands.items()}, window)
    return weighted_gram(window, bands, weights)


def _probe(
    bands: Mapping[int, Band], axis: int, dtype: Any, region: Region, *stored: Any
) -> AnyArray:
    weights = weights_at(axis, region, *stored)
    signs = probes.signs(region) * (weights if weights.dtype == bool else np.sqrt(weights))
    return transposed_product(signs, bands_at(bands, region), dtype)


def _binned(
    bins: Mapping[int, Band], axis: int, dtype: Any, region: Region, *stored: Any
) -> FloatArray:
    weights = weights_at(axis, region, *stored)
    return transposed_product(weights, bands_at(bins, region), dtype).astype(float)
