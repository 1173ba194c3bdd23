"""Evaluating a local fit: each box of the output from the source's cells under it and its halo."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.windows import Chunks, Region
from sandwich_dask.engine.halo.mapping import Known, map_halo
from sandwich_dask.engine.weighted.observed import weigh_cells
from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray
from sandwich_dask.maths.linalg.flat import flat, tiled
from sandwich_dask.maths.linalg.transform import BandProduct, banded_h
from sandwich_dask.maths.pspline.rows import Rows
from sandwich_dask.maths.pspline.stretch import Stretch

_WIDEST_BAND = 160  # past this, weights on the samples cost more than solving for coefficients
_TILE_CELLS = 2**21
_LONGEST_SIDE = 512  # of a box with holes, each of whose axes takes a spectrum


@dataclass(frozen=True, eq=False)
class Source:
    """What a local fit keeps in place of its coefficients."""

    array: Any
    mask: Any
    weights: Any
    coarse: Any  # with ``fill``, a rough surface on the whole grid
    robust: bool
    tolerance: float  # of the halo, as a share of a spike
    single: bool  # float32's rounding is small beside the noise
    holes: bool  # there are known to be missing cells or weights

    @property
    def may_have_holes(self) -> bool:
        """The survey can miss them."""
        return self.holes or self.array.dtype.kind == "f" or np.ma.isMaskedArray(self.array)

    @property
    def arrays(self) -> list[Any]:
        return [a for a in (self.array, self.mask, self.weights, self.coarse) if a is not None]


@dataclass(frozen=True, eq=False)
class BoxSmoother:
    """The function of ``map_halo``. It holds none of the data."""

    rows: Mapping[int, Rows]  # what the output has along each smoothed axis
    per: tuple[int, ...]
    lam: FloatArray  # (*slices, d)
    sigma: FloatArray  # (*slices,)
    precision: np.dtype[Any]
    has_mask: bool
    has_coarse: bool
    robust: bool
    blank: bool  # the output is on the input's grid, and NaN at its holes
    tiles: Mapping[int, int] | None  # the sides to cut a box with holes to, unless that is done
    _products: dict[Any, BandProduct] = field(default_factory=dict)

    def __call__(self, region: Region, box: Region, *cells: AnyArray) -> AnyArray:
        if not self.per:
            return self._slice((), region, box, cells)
        done = (
            (within, self._slice(index, region, box, [a[within] for a in cells]))
            for index, within in slices_of(region, self.per)
        )
        return tiled([part.stop - part.start for part in region], self.precision, done)

    def _slice(
        self, index: tuple[int, ...], region: Region, box: Region, cells: Sequence[AnyArray]
    ) -> AnyArray:
        stretches = {
            k: Stretch(rows.axis, float(lam), box[k].start, box[k].stop)
            for (k, rows), lam in zip(self.rows.items(), self.lam[index], strict=True)
        }
        given = cells[: len(cells) - self.has_coarse]
        # A glance at a few cells spares a box that is all holes the work of a complete one.
        plain = len(given) == 1 and not self.robust
        if plain and np.isfinite(cells[0][(slice(None, None, 16),) * len(box)]).all():
            with np.errstate(invalid="ignore", over="ignore"):
                out = self._complete(stretches, region, cells[0])
                if np.isfinite(out.sum()):
                    return out
        if self.tiles is not None:
            # The survey saw no holes, so this box was not cut for them.
            return replace(self, tiles=None)._in_tiles(self.tiles, index, region, box, cells)
        from sandwich_dask.maths.weighted import local as weighted

        values, used, weights = weigh_cells(self.has_mask, region, *given)
        shown = used[_within(region, box)] if self.blank and not self.has_coarse else None
        if shown is not None and not shown.any():
            return flat(np.nan, shown.shape, self.precision)
        if weights is None and not self.robust and used.all():
            return self._complete(stretches, region, values)
        out = weighted.coefficients(
            values.astype(self.precision, copy=False),
            used if weights is None else weights,
            stretches,
            float(self.sigma[index]),
            self.robust,
            cells[-1] if self.has_coarse else None,
        )
        bands = {k: self._band(k, near, region) for k, near in stretches.items()}
        out = banded_h({k: BandProduct(band, out.dtype) for k, band in bands.items()}, out)
        return out if shown is None else np.where(shown, out, np.nan)

    def _in_tiles(
        self,
        sides: Mapping[int, int],
        index: tuple[int, ...],
        region: Region,
        box: Region,
        cells: Sequence[AnyArray],
    ) -> AnyArray:
        out = np.empty(
            [1 if k in self.per else r.stop - r.start for k, r in enumerate(region)], self.precision
        )
        cuts = []
        for k, r in enumerate(region):
            side = r.stop if k in self.per else sides.get(k, r.stop)
            cuts.append(
                [
                    slice(max(a, r.start), min(a + side, r.stop))
                    for a in range(r.start // side * side, r.stop, side)
                ]
            )
        for tile in itertools.product(*cuts):
            needed = tuple(
                slice(*self.rows[k].reach(t.start, t.stop)) if k in self.rows else t
                for k, t in enumerate(tile)
            )
            parts = [a[_within(needed, box)] for a in cells]
            out[_within(tile, region)] = self._slice(index, tile, needed, parts)
        return out

    def _complete(
        self, stretches: Mapping[int, Stretch], region: Region, values: AnyArray
    ) -> AnyArray:
        banded = []
        for k, near in stretches.items():
            width = 2 * self.rows[k].halo + 1
            if width <= _WIDEST_BAND and values.size >= 4 * width * values.shape[k]:
                banded.append(k)
            else:
                values = near.project(values, k)
        if banded:
            products = {k: self._product(k, stretches[k], region) for k in banded}
            values = banded_h(products, values.astype(self.precision, copy=False))
        for k in stretches.keys() - banded:
            near = stretches[k]
            values = BandProduct(self._band(k, near, region))(near.solve(values, k), k)
        return values

    def _band(self, k: int, near: Stretch, region: Region) -> Band:
        return self.rows[k].band(near, region[k].start, region[k].stop)

    def _product(self, k: int, near: Stretch, region: Region) -> BandProduct:
        """From a box's samples straight to the output's rows. Boxes in a line share it."""
        rows, span = self.rows[k], (region[k].start, region[k].stop)
        if (product := self._products.get(key := (k, near.lam, span))) is None:
            if len(self._products) > 256:
                self._products.clear()
            band = near.weights(rows.band(near, *span), rows.homes(*span), rows.halo)
            product = self._products[key] = BandProduct(band, self.precision)
        return product


def _within(part: Region, whole: Region) -> Region:
    pairs = zip(part, whole, strict=True)
    return tuple(slice(p.start - w.start, p.stop - w.start) for p, w in pairs)


def slices_of(region: Region, per: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Region]]:
    """Each slice along ``per`` that a region meets: its index, and its part of the region."""
    for local in np.ndindex(*(region[k].stop - region[k].start for k in per)):
        at = dict(zip(per, local, strict=True))
        within = (slice(at[k], at[k] + 1) if k in at else slice(None) for k in range(len(region)))
        yield tuple(region[k].start + i for k, i in at.items()), tuple(within)


def map_boxes(
    step: str,
    function: BoxSmoother,
    source: Source,
    rows: Mapping[int, Rows],
    chunks: Chunks | None,
    dtype: Any,
) -> Any:
    """``function`` on each box, lazily in ``chunks``, or with None now."""
    shape = _shape(source, rows)
    reach = {k: along.reach for k, along in rows.items()}
    # Across a large hole the fit is not local, so there the boxes must not follow the chunks.
    tiles = tile_sides(source, rows) if source.holes else None
    gates = len(source.arrays) - 1 - function.has_coarse
    gain = float(not any(along.order for along in rows.values()))
    return map_halo(
        step,
        function,
        source.arrays,
        reach=reach,
        chunks=chunks,
        dtype=dtype,
        shape=shape,
        tiles=tiles,
        known=Known(gates, function.blank and not function.has_coarse, gain),
    )


def _shape(source: Source, rows: Mapping[int, Rows]) -> list[int]:
    return [len(rows[k]) if k in rows else n for k, n in enumerate(source.array.shape)]


def tile_sides(source: Source, rows: Mapping[int, Rows]) -> dict[int, int]:
    """Sides that the shape and the halos alone determine: powers of two, as most chunks are."""
    sides: dict[int, int] = {}
    shape, room = _shape(source, rows), float(_TILE_CELLS)
    for done, k in enumerate(sorted(rows, key=lambda k: shape[k])):
        longest = _LONGEST_SIDE if len(rows) > 1 else room
        side = max(min(room ** (1 / (len(rows) - done)), longest), 3 * rows[k].halo, 1)
        sides[k] = min(2 ** round(np.log2(side)), shape[k])
        room /= sides[k]
    if len(rows) > 1:
        # Carried slices are solved together, so the shape must fix which.
        for k in sorted(set(range(len(shape))) - set(rows), reverse=True):
            sides[k] = min(2 ** int(np.log2(max(room / 4, 1))), shape[k])
            room /= sides[k]
    return sides
