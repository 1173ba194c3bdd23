"""Tiles of an array that stand for the whole. The shape alone places them, never the chunks."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.chunked import chunks_of
from sandwich_dask.engine.graph.windows import Region, ranges_of
from sandwich_dask.engine.halo.mapping import Known, even_chunks, map_halo, spread
from sandwich_dask.engine.halo.reading import Spans, read_boxes
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.engine.weighted.observed import weigh_cells
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.linalg.flat import only_cell, unrepeated
from sandwich_dask.maths.noise.record import Noise
from sandwich_dask.maths.selection.texture import padding, texture
from sandwich_dask.models.inputs.arguments import Dimensions

TILE_CELLS = 2**18
SURVEY_CELLS = 2**23  # for each slice along ``per``, unless there are many
_BATCH_CELLS = 2**25  # of all the slices that are read together
_BRIEF = 16
_GLANCE = 4
_TEXTURE = np.dtype([("usable", float), ("roughness", float), ("observed", float)])


@dataclass(frozen=True, eq=False)
class Tiles:
    """The survey of one slice along ``per``."""

    # (tiles, replicates, *tile), as floats with NaN where missing. Replicates are neighbours along
    # a carried axis, and a tile's own axes are in the order of ``Dimensions.smoothed``.
    values: AnyArray
    weights: AnyArray | None  # of the same shape, if the user gave any
    shares: FloatArray  # (tiles,), with mean 1: how much of the array each tile stands for

    @cached_property
    def unpadded(self) -> AnyArray:
        """``values``, with NaN for constant padding too, unless that would leave nothing."""
        flat = [padding(tile) for tile in self.values]
        if all(flags is None for flags in flat):
            return self.values
        values = self.values.copy()
        for tile, flags in zip(values, flat, strict=True):
            if flags is not None:
                tile[flags] = np.nan
        return self.values if np.isnan(values).all() else values


@dataclass(frozen=True, eq=False)
class Survey:
    """Making one reads nothing."""

    dimensions: Dimensions
    per: tuple[int, ...]
    array: Any
    mask: Any = None
    weights: Any = None
    census: AnyArray | None = None  # the texture of every tile, once ``refocused``
    brevity: int = 1  # divides the number of cells
    sparsity: int = 1  # divides the number of tiles
    noises: dict[tuple[int, ...], Noise] = field(default_factory=dict)  # those found, by slice
    _batch: dict[tuple[int, ...], Tiles] = field(default_factory=dict)
    _glanced: dict[Spans, Any] = field(default_factory=dict)

    @cached_property
    def steps(self) -> tuple[int, ...]:
        """The size of a tile with its replicates, along each of the array's axes."""
        shape, smoothed = self.dimensions.shape, self.dimensions.smoothed
        steps, cells = [1] * len(shape), TILE_CELLS // self.brevity
        own = [1 if k in self.per else n for k, n in enumerate(shape)]
        if self.brevity > 1 and math.prod(own) <= self._cells:
            return tuple(own)  # tiles would overlap, and count some cells twice
        for done, k in enumerate(sorted(smoothed, key=lambda k: shape[k])):
            # A power of two mostly lies within one chunk.
            side = 2 ** round(math.log2(max(cells / math.prod(steps), 16)) / (len(smoothed) - done))
            steps[k] = shape[k] if shape[k] <= 1.5 * max(side, 16) else max(side, 16)
        if self._repeated is not None:
            wanted = max(cells // math.prod(steps), 2)
            steps[self._repeated] = min(wanted, shape[self._repeated])
        return tuple(steps)

    @cached_property
    def brief(self) -> "Survey":
        """A survey of fewer and smaller tiles."""
        return replace(self, brevity=_BRIEF, census=None, _batch={})

    @cached_property
    def glance(self) -> "Survey":
        """The first few of these tiles, which then need not be read again."""
        return replace(self, sparsity=_GLANCE, noises={}, _batch={})

    @property
    def is_whole(self) -> bool:
        """Whether the tiles leave out nothing."""
        return self._count == math.prod(self._lattice)

    @property
    def bytes_read(self) -> int:
        """About what reading all the tiles takes, uncompressed, as chunks are read whole."""
        shape, chunks = self.dimensions.shape, chunks_of(self.array) or ()
        each = math.prod(
            -(-step // max(sizes)) * max(sizes)
            for step, sizes in zip(self.steps, chunks, strict=False)
        )
        cells = each * self._count * math.prod(shape[k] for k in self.per)
        return min(cells, math.prod(shape)) * int(np.dtype(self.array.dtype).itemsize)

    def slices(self) -> Iterator[tuple[int, ...]]:
        return np.ndindex(*(self.dimensions.shape[k] for k in self.per))

    def tiles(self, index: tuple[int, ...] = ()) -> Tiles:
        """Those of one slice. They are read now, with the next slices', unless they just were."""
        if index not in self._batch:
            count = max(_BATCH_CELLS // (self.brevity * self._count * math.prod(self.steps)), 1)
            batch = list(itertools.islice(itertools.dropwhile(index.__ne__, self.slices()), count))
            placed = [self._places(one) for one in batch]
            boxes = [box for own, _ in placed for box in own]
            self._batch.clear()
            read = dict(self._glanced)
            if new := [box for box in boxes if box not in read]:
                cells = (read_boxes(a, new, self.dimensions.smoothed) for a in self.arrays)
                read.update(zip(new, zip(*cells, strict=True), strict=True))
            if self.sparsity > 1 and not self.per:
                self._glanced.update(read)
            for one, (own, shares) in zip(batch, placed, strict=True):
                self._batch[one] = self._stacked([read[box] for box in own], shares)
        return self._batch[index]

    def release(self) -> None:
        """Let go of the tiles. They are read again if asked for."""
        self._batch.clear()
        for held in (self.brief._batch, self.glance._batch, self._glanced):
            held.clear()

    def refocused(self) -> "Survey":
        """Read the whole array now, and give a survey whose tiles lie where the detail is."""
        source = chunks_of(self.array) or even_chunks(self.dimensions.shape)
        chunks = []
        for n, step, sizes in zip(self.dimensions.shape, self.steps, source, strict=True):
            cuts = sorted({-(-stop // step) for _, stop in ranges_of(sizes)} | {0})
            chunks.append(tuple(np.diff(cuts).tolist()) if n > step else (1,))
        reach = {
            k: functools.partial(_span, n, self.steps[k])
            for k, n in enumerate(self.dimensions.shape)
        }
        outline = replace(
            self,
            array=None,
            mask=self.mask is not None or None,
            weights=None,
            _batch={},
            _glanced={},
        )
        lazy = map_halo(
            "census",
            outline._textures,
            self.arrays,
            reach=reach,
            chunks=tuple(chunks),
            dtype=_TEXTURE,
            known=Known(gates=len(self.arrays) - 1),
        )
        census = compute(lazy, label="look for detail")[0]
        return replace(self, census=census, sparsity=1, noises={}, _batch={})

    def census_of(self, index: tuple[int, ...]) -> AnyArray:
        """One slice's part of the census."""
        assert self.census is not None
        at = {k: slice(i, i + 1) for k, i in zip(self.per, index, strict=True)}
        return self.census[tuple(at.get(k, slice(None)) for k in range(self.census.ndim))]

    @cached_property
    def _repeated(self) -> int | None:
        """The carried axis along which replicates are taken."""
        shape, taken = self.dimensions.shape, (*self.dimensions.smoothed, *self.per)
        carried = [k for k, n in enumerate(shape) if k not in taken and n > 1]
        return max(carried, key=lambda k: (shape[k], k), default=None)

    @cached_property
    def _lattice(self) -> tuple[int, ...]:
        """How many tiles cover one slice, along each axis."""
        pairs = enumerate(zip(self.dimensions.shape, self.steps, strict=True))
        return tuple(1 if k in self.per else -(-n // step) for k, (n, step) in pairs)

    @cached_property
    def _count(self) -> int:
        count, every = max(self._cells // math.prod(self.steps), 4), math.prod(self._lattice)
        return every if every <= count else max(count // self.sparsity, 4)

    @property
    def _cells(self) -> int:
        """How many to take from each slice."""
        slices = math.prod(self.dimensions.shape[k] for k in self.per)
        cells = min(max(4 * SURVEY_CELLS // slices, SURVEY_CELLS // 8), SURVEY_CELLS)
        return min(cells, SURVEY_CELLS // self.brevity)

    @cached_property
    def arrays(self) -> list[Any]:
        """The array, then the mask and the weights if there are any, all of one shape."""
        return spread([a for a in (self.array, self.mask, self.weights) if a is not None])

    def _places(self, index: tuple[int, ...]) -> tuple[list[Spans], FloatArray]:
        """The box of each tile of one slice, and its share."""
        fixed = dict(zip(self.per, index, strict=True))
        if self.census is None:
            places, shares = _scattered(self._lattice, self._count)
        else:
            places, shares = _stratified(self.census_of(index), self._count)
        axes = list(enumerate(zip(self.dimensions.shape, self.steps, strict=True)))
        starts = [[fixed.get(k, i) for k, i in enumerate(place)] for place in places.tolist()]
        return [tuple(_span(*axis, at[k], at[k] + 1) for k, axis in axes) for at in starts], shares

    def _stacked(self, boxes: Sequence[Sequence[AnyArray]], shares: FloatArray) -> Tiles:
        values, weights = zip(*(self._tile(*cells) for cells in boxes), strict=True)
        return Tiles(np.stack(values), None if weights[0] is None else np.stack(weights), shares)

    def _tile(self, values: AnyArray, *others: AnyArray) -> tuple[Any, Any]:
        """One box's values and weights, as (replicates, *tile)."""
        values, weights = values.astype(np.result_type(values, "f4"), copy=False), None
        if others or not np.isfinite(values.sum()):
            _, used, weights = weigh_cells(self.mask is not None, (), values, *others)
            values = np.where(used, values, np.nan)
        smoothed = self.dimensions.smoothed
        order = [*(k for k in range(values.ndim) if k not in smoothed), *smoothed]
        shape = (-1, *(values.shape[k] for k in smoothed))
        laid = [a if a is None else a.transpose(order).reshape(shape) for a in (values, weights)]
        return laid[0], laid[1]

    def _textures(self, region: Region, box: Region, *cells: AnyArray) -> AnyArray:
        found = np.empty([part.stop - part.start for part in region], _TEXTURE)
        for index in np.ndindex(found.shape):
            axes = zip(self.dimensions.shape, self.steps, index, region, box, strict=True)
            starts = [_span(n, step, i + r.start, 0)[0] - b.start for n, step, i, r, b in axes]
            within = tuple(slice(a, a + step) for a, step in zip(starts, self.steps, strict=True))
            found[index] = self._texture(*(a[within] for a in cells))
        return found

    def _texture(self, values: AnyArray, *others: AnyArray) -> tuple[float, float, float]:
        if any(not unrepeated(gate).any() for gate in others):
            return 0, 0, 0
        if (cell := only_cell(values)) is not None and not (others and np.isfinite(cell)):
            return 0, 0, float(np.isfinite(cell).all())
        tile = self._tile(values, *others)[0]
        return *texture(tile), float(np.isfinite(tile).mean())


def _span(length: int, step: int, start: int, stop: int) -> tuple[int, int]:
    """The cells of the tiles ``start:stop``. The last tile of an axis is flush with its end."""
    return min(start * step, length - step), min(stop * step, length)


def _scattered(lattice: tuple[int, ...], count: int) -> tuple[AnyArray, FloatArray]:
    """Places that fill the lattice evenly and follow no period: multiples of irrational steps."""
    if count == math.prod(lattice):
        return np.argwhere(np.ones(lattice, bool)), np.ones(count)
    divided = np.cumsum(np.greater(lattice, 1))
    root = 2.0
    for _ in range(30):  # the golden ratio, and its like in more dimensions
        root = (1 + root) ** (1 / (divided[-1] + 1))
    points = (0.5 + np.outer(np.arange(8 * count), root ** -divided.astype(float))) % 1
    places = list(dict.fromkeys(map(tuple, (points * lattice).astype(int).tolist())))[:count]
    return np.array(places), np.ones(len(places))


def _stratified(census: AnyArray, count: int) -> tuple[AnyArray, FloatArray]:
    """Half of the places follow the usable cells, and half the roughness above the least."""
    usable, roughness = census["usable"].ravel(), census["roughness"].ravel()
    if not usable.any():
        return _scattered(census.shape, count)
    excess = usable * np.maximum(roughness - np.quantile(roughness[usable > 0], 0.25), 0)
    chance = usable / usable.sum() + excess / max(excess.sum(), 1e-300)
    order = np.argsort(roughness, kind="stable")
    steps = (np.arange(count) + 0.5) / count * chance.sum()
    drawn, times = np.unique(
        order[np.searchsorted(chance[order].cumsum(), steps)], return_counts=True
    )
    shares = times / chance[drawn]
    return np.transpose(np.unravel_index(drawn, census.shape)), shares / shares.mean()
