"""Stored samples to the values that they mean: holes, masks, grey palettes, scale and offset."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sandwich_dask.formats.common.base import LazyArray
from sandwich_dask.formats.common.reading import FileArray, Region
from sandwich_dask.formats.tiff.gdal import Raster

_LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Mask:
    """A mask band, which is 0 at missing cells."""

    data: LazyArray
    along: tuple[int, ...]  # for each of its axes, the image's

    def hides(self, region: Region) -> Any:
        hidden = self.data[tuple(region[axis] for axis in self.along)] == 0
        hidden = hidden.reshape(hidden.shape + (1,) * (len(region) - hidden.ndim))
        return np.moveaxis(hidden, range(len(self.along)), self.along)


@dataclass(frozen=True, eq=False)
class _Physical(FileArray):
    stored: LazyArray
    bands: int | None  # their axis
    raster: Raster
    mask: Mask | None
    greys: NDArray[Any] | None

    def read(self, region: Region) -> NDArray[Any]:
        raster, k, stored = self.raster, self.bands, self.stored[region]
        values = (stored if self.greys is None else self.greys[stored]).astype(self.dtype)
        for i, band in enumerate(range(1) if k is None else range(region[k].start, region[k].stop)):
            at = ... if k is None else (*[slice(None)] * k, slice(i, i + 1))
            if band in raster.no_data:
                values[at][_equal(stored[at], raster.no_data[band])] = np.nan
            if band in raster.scale or band in raster.offset:
                scale = np.float64(raster.scale.get(band, 1))
                values[at] = values[at] * scale + raster.offset.get(band, 0)
        if k is not None and len(raster.no_colour) == self.shape[k]:
            pixels = np.moveaxis(self.stored[(*region[:k], slice(None), *region[k + 1 :])], k, -1)
            blank = np.expand_dims((pixels == raster.no_colour).all(axis=-1), k)
            np.copyto(values, np.nan, where=blank)
        if self.mask:
            np.copyto(values, np.nan, where=self.mask.hides(region))
        return values


def _equal(stored: NDArray[Any], no_data: float) -> Any:
    """Where GDAL finds ``no_data``, which was printed with too few digits to match exactly."""
    if stored.dtype.kind != "f" or not np.isfinite(no_data):
        return stored == (int(no_data) if no_data.is_integer() else no_data)
    if stored.dtype == np.float32 and np.isclose(abs(no_data), _LARGEST, rtol=1e-5):
        return stored * np.sign(no_data) >= np.float64(0.99999 * _LARGEST)
    slack = np.float64(abs(no_data) * (2**-21 if stored.dtype.itemsize < 8 else 2**-45))
    with np.errstate(over="ignore"):
        return (stored >= no_data - slack) & (stored <= no_data + slack)


def physical(
    stored: LazyArray, bands: int | None, raster: Raster, mask: Mask | None, greys: Any, where: str
) -> LazyArray:
    """``stored`` in its units, with NaN at holes, lazily; itself if it says nothing of either."""
    lines = [
        (raster.scale.get(b, 1), raster.offset.get(b, 0)) for b in raster.scale | raster.offset
    ]
    packed = any(line != (1, 0) for line in lines)
    if not (packed or raster.no_data or raster.no_colour or mask or greys is not None):
        return stored
    # An offset can dwarf the packing step, which float32 would then round away.
    coarse = any(abs(offset) > abs(scale) * 2**20 for scale, offset in lines)
    dtype = np.result_type(stored.dtype, np.float64 if coarse else np.float32)
    return _Physical(where, stored.shape, dtype, stored.chunks, stored, bands, raster, mask, greys)


def grey_levels(palette: NDArray[Any]) -> Any:
    """The level that each index of a grey palette shows; None if that is the index itself."""
    levels, top = palette[0].astype(float), len(palette[0]) - 1
    ramp = np.linspace(0, levels[-1], top + 1)
    if levels[-1] and np.abs(levels - ramp).max() <= max(1, levels[-1] / 255):
        return None
    if levels.max() < 256 or top > 255:  # some writers fill the low byte alone
        return levels
    return levels / (257 if (levels % 256).any() else 256)


def marks(raster: Raster, mask: Mask | None) -> tuple[str, ...]:
    """What marks missing cells, in words."""
    found = [f"the no-data value {value:.10g}" for value in np.unique([*raster.no_data.values()])]
    found += [f"the no-data colour {raster.no_colour}"] * bool(raster.no_colour)
    return (*found, *["its mask band"] * bool(mask))
