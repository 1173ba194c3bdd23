"""Read an image of a TIFF file a strip or a tile at a time."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.base import LazyArray
from sandwich_dask.formats.common.files import DEFLATE_RATIO, Placement, SharedFile, raw_array
from sandwich_dask.formats.common.reading import FileArray, Region, damaged, native, slab_shape
from sandwich_dask.formats.tiff.series import Contents
from sandwich_dask.storage.location import Location

# The most bytes that one stored byte can stand for: uncompressed, LZW, deflate and PackBits.
_RATIOS = {1: 1, 5: 4096, 8: DEFLATE_RATIO, 32946: DEFLATE_RATIO, 32773: 64}
_ANY_RATIO, _ANY_SEGMENT = 2**16, 2**26  # other codecs store a blank segment in next to nothing


@dataclass(frozen=True, eq=False)
class PagedArray(FileArray):
    """An image whose pages are compressed, or scattered through one or more files."""

    file: SharedFile[Contents]
    image: int
    page_axes: str  # the axes that lie within one page, as in "YXS"
    paged: tuple[int, ...]  # ``shape`` as the pages have it, with axes of length 1 added or dropped
    is_raw: bool  # each page is one run of plain bytes
    blank: Any  # the value of segments that were never written

    def read(self, region: Region) -> NDArray[Any]:
        sizes = [part.stop - part.start for part in region]
        long = iter(part for part, size in zip(region, self.shape, strict=True) if size > 1)
        region = tuple(next(long) if size > 1 else slice(0, 1) for size in self.paged)
        block = np.full([part.stop - part.start for part in region], self.blank, self.dtype)
        outer = block.ndim - len(self.page_axes)
        within = dict(zip(self.page_axes, region[outer:], strict=True))
        # tifffile places segments in five axes: planes of samples, Z, Y, X, samples of a pixel.
        planar = self.page_axes.startswith("S")
        names = ("S" if planar else "", "Z", "Y", "X", "" if planar else "S")
        wanted = [within.get(name, slice(0, 1)) for name in names]
        for index in np.ndindex(block.shape[:outer]):
            cell = [i + part.start for i, part in zip(index, region, strict=False)]
            number = int(np.ravel_multi_index(cell, self.paged[:outer])) if outer else 0
            if self.is_raw:
                with self._page(number) as (found, handle):
                    dtype = self.dtype.newbyteorder(found.parent.byteorder)
                    layout = Placement.contiguous(found.dataoffsets[0], self.paged[outer:], dtype)
                    block[index] = layout.read(handle, region[outer:])
                continue
            page = block[index].reshape([part.stop - part.start for part in wanted])
            for segment, corner in self._segments(number, wanted):
                _paste(segment[np.newaxis], corner, page, wanted)
        return block.reshape(sizes)

    @contextmanager
    def _page(self, number: int) -> Iterator[tuple[Any, Any]]:
        with self.file.borrowed() as contents, ExitStack() as stack:
            page = contents.series[self.image][number]
            if (handle := page.parent.filehandle).closed:  # another file of a set
                handle.open()
                stack.callback(handle.close)
            yield page, handle

    def _segments(self, number: int, wanted: list[slice]) -> Iterator[tuple[Any, Any]]:
        with self._page(number) as (page, handle):
            key = page.keyframe
            sizes = [1, *_segment_shape(key)]
            counts = [math.ceil(n / size) for n, size in zip(key.shaped, sizes, strict=False)]
            spans = [
                range(part.start // size, math.ceil(part.stop / size))
                for part, size in zip(wanted, sizes, strict=False)
            ]
            indices = np.ravel_multi_index(np.ix_(*spans), counts).ravel().tolist()
            stored = {}
            for index in indices:
                if count := page.databytecounts[index]:
                    handle.seek(page.dataoffsets[index])
                    stored[index] = handle.read(count)
            decode = key.decode
        for index, data in stored.items():
            values, at, _ = decode(
                data, index, jpegtables=page.jpegtables, jpegheader=key.jpegheader
            )
            if key.compression == tifffile.COMPRESSION.LERC and values.dtype.kind == "f":
                values = _with_nan(values, data)
            yield values, at


def _with_nan(segment: NDArray[Any], data: bytes) -> NDArray[Any]:
    """LERC keeps NaN as a mask, for a pixel or for each band, which tifffile reads as 0."""
    from imagecodecs import lerc_decode

    values, valid = lerc_decode(data, masks=True)
    if valid is None:
        return segment
    if valid.ndim == 2:
        return np.where(valid[..., None], segment, np.nan)
    # Bands with masks of their own lie one after another, whatever the page says.
    return np.moveaxis(np.where(valid, values, np.nan), 0, -1)[None]


def _segment_shape(page: Any) -> tuple[int, int, int]:
    if page.is_tiled:
        return page.tiledepth, page.tilelength, page.tilewidth
    return 1, page.rowsperstrip, page.imagewidth


def _paste(segment: NDArray[Any], corner: Any, page: NDArray[Any], wanted: list[slice]) -> None:
    source, target = [], []
    for first, size, part in zip(corner, segment.shape, wanted, strict=True):
        start, stop = max(first, part.start), min(first + size, part.stop)
        source.append(slice(start - first, stop - first))
        target.append(slice(start - part.start, stop - part.start))
    page[tuple(target)] = segment[tuple(source)]


def _require_room(page: Any, number: int, location: Location) -> None:
    """Refuse a page that is cut short, or claims more pixels than its bytes can stand for."""
    if page is None:
        raise damaged(location, f"page {number} is missing")
    key, counts = page.keyframe, np.array(page.databytecounts)
    if (counts + page.dataoffsets).max(initial=0) > page.parent.filehandle.size:
        raise damaged(location, f"it is truncated, in page {number}")
    sizes = [1, *_segment_shape(key)]
    segments = math.prod(math.ceil(n / size) for n, size in zip(key.shaped, sizes, strict=False))
    claimed = (
        math.prod(map(min, sizes, key.shaped)) * key.shaped[4] * int(np.min(key.bitspersample)) // 8
    )
    ratio = _RATIOS.get(key.compression, _ANY_RATIO if claimed > _ANY_SEGMENT else math.inf)
    ratio *= 2 if key.is_subsampled else 1
    if len(counts) < segments or 0 < int(counts.max()) * ratio < claimed * bool(counts[0]):
        raise damaged(
            location,
            f"the ImageLength and ImageWidth of page {number}, {key.imagelength:,} by "
            f"{key.imagewidth:,}, claim more than its {int(counts.sum()):,} bytes can hold",
        )


def _is_raw(page: Any) -> bool:
    ends = np.add(page.dataoffsets, page.databytecounts)
    in_a_row = all(page.databytecounts) and (ends[:-1] == page.dataoffsets[1:]).all()
    return bool(page.keyframe.is_final and in_a_row)


def lazy_image(
    location: Location, file: SharedFile[Contents], series: Any, image: int, blank: float = 0
) -> LazyArray:
    """Image number ``image``, described by its open ``series``, checked to lie within its file.

    A segment that was never written reads as ``blank``, if the image's type can hold that.
    """
    where, shape, dtype, key = str(location), series.shape, native(series.dtype), series.keyframe
    if key.dtype is None or not all(shape):
        raise damaged(location, f"its BitsPerSample is {key.bitspersample} and its shape {shape}")
    _require_room(key, 0, location)
    if series.dataoffset is not None and not series.is_multifile and _is_raw(key):
        stored_as = dtype.newbyteorder(series.parent.byteorder)
        return raw_array(location, series.dataoffset, shape, stored_as)

    for number, page in enumerate(series):
        _require_room(page, number, location)
    is_raw = all(map(_is_raw, series))
    long = [size for size in shape if size > 1]
    inner = [size for size in key.shape if size > 1]
    outer = long[: len(long) - len(inner)]
    if outer + inner != long or math.prod(outer) != len(series):
        raise InputError(
            f"The pages of {where}, of shape {key.shape}, do not stack into its shape {shape}. "
            "Save it again as OME-TIFF."
        )
    if key.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise InputError(
            f"Cannot read {where}: it uses an unknown codec ({key.compression!r}). "
            "Install imagecodecs, or save the file with another compression."
        )
    paged = (*outer, *key.shape)
    segment = dict(zip("ZYX", _segment_shape(key), strict=True))
    unit = [min(segment.get(axis, n), n) for axis, n in zip(key.axes, key.shape, strict=True)]
    unit = [1] * len(unit) if is_raw else unit
    chunks = tuple(map(min, slab_shape(paged, [1] * len(outer) + unit), paged))
    pieces = iter(piece for piece, size in zip(chunks, paged, strict=True) if size > 1)
    chunks = tuple(next(pieces) if size > 1 else 1 for size in shape)
    with np.errstate(invalid="ignore", over="ignore"):
        held = np.array(blank).astype(dtype)
    held = held if dtype.kind == "f" or held == blank else np.zeros((), dtype)
    return PagedArray(where, shape, dtype, chunks, file, image, key.axes, paged, is_raw, held)
