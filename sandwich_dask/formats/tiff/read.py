"""Open the images of a TIFF file, and read them a strip or a tile at a time."""

import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.base import LazyArray
from sandwich_dask.formats.common.files import Placement, RawArray, SharedFile, require_length
from sandwich_dask.formats.common.reading import FileArray, Region, damaged, native, slab_shape
from sandwich_dask.storage.location import Location

_LOST_PAGES = re.compile("corrupt|invalid page|invalid offset|missing|out of range|series", re.I)


@contextmanager
def _strictly(location: Location) -> Iterator[None]:
    """Raise where tifffile would only log that pages are lost, and go on with fewer or zeros."""
    thread, complaints = threading.get_ident(), []

    def note(record: logging.LogRecord) -> bool:
        if record.thread != thread or record.levelno < logging.WARNING:
            return True
        if _LOST_PAGES.search(message := record.getMessage()):
            complaints.append(re.sub(r"^<.*?> |Missing data are zeroed$", "", message))
        return False  # the rest concern tags that play no part here

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if complaints:
        raise damaged(location, f"pages are lost or truncated ({complaints[0].rstrip('. ')})")


def open_series(location: Location, stack: ExitStack) -> list[Any]:
    """The file's images, thumbnails aside, as ``TiffPageSeries`` that live as long as ``stack``."""

    def parse(**flags: Any) -> list[Any]:
        # Given a path, tifffile finds the other files of an OME-TIFF set.
        file = location.local or stack.enter_context(location.open())
        tiff = stack.enter_context(tifffile.TiffFile(file, name=location.name, **flags))
        return [s for s in tiff.series if not s.keyframe.is_reduced] or list(tiff.series)

    with _strictly(location):
        series = parse()
        planes = all(each.kind == "shaped" and len(each) == 1 for each in series)
        if len(series) > 1 and planes and len({(s.shape, s.dtype) for s in series}) == 1:
            series = parse(is_shaped=False)  # a stack that was saved a plane at a time
    if not series:
        raise damaged(location, "it holds no image")
    return series


@dataclass(frozen=True, eq=False)
class PagedArray(FileArray):
    """An image whose pages are compressed, or scattered through one or more files."""

    file: SharedFile[list[Any]]
    image: int
    page_axes: str  # the axes that lie within one page, as in "YXS"
    paged: tuple[int, ...]  # ``shape`` as the pages have it, with axes of length 1 added or dropped

    def read(self, region: Region) -> NDArray[Any]:
        sizes = [part.stop - part.start for part in region]
        long = iter(part for part, size in zip(region, self.shape, strict=True) if size > 1)
        region = tuple(next(long) if size > 1 else slice(0, 1) for size in self.paged)
        block = np.zeros([part.stop - part.start for part in region], self.dtype)
        outer = block.ndim - len(self.page_axes)
        within = dict(zip(self.page_axes, region[outer:], strict=True))
        # tifffile places segments in five axes: planes of samples, Z, Y, X, samples of a pixel.
        planar = self.page_axes.startswith("S")
        names = ("S" if planar else "", "Z", "Y", "X", "" if planar else "S")
        wanted = [within.get(name, slice(0, 1)) for name in names]
        for index in np.ndindex(block.shape[:outer]):
            cell = [i + part.start for i, part in zip(index, region, strict=False)]
            number = int(np.ravel_multi_index(cell, self.paged[:outer])) if outer else 0
            page = block[index].reshape([part.stop - part.start for part in wanted])
            for segment, corner in self._segments(number, wanted):
                _paste(segment[np.newaxis], corner, page, wanted)
        return block.reshape(sizes)

    def _segments(self, number: int, wanted: list[slice]) -> Iterator[tuple[Any, Any]]:
        with self.file.borrowed() as series:
            page = series[self.image][number]
            key, handle = page.keyframe, page.parent.filehandle
            sizes = [1, *_segment_shape(key)]
            counts = [math.ceil(n / size) for n, size in zip(key.shaped, sizes, strict=False)]
            spans = [
                range(part.start // size, math.ceil(part.stop / size))
                for part, size in zip(wanted, sizes, strict=False)
            ]
            indices = np.ravel_multi_index(np.ix_(*spans), counts).ravel().tolist()
            with ExitStack() as stack:
                if handle.closed:  # another file of a set
                    handle.open()
                    stack.callback(handle.close)
                stored = {}
                for index in indices:
                    if count := page.databytecounts[index]:
                        handle.seek(page.dataoffsets[index])
                        stored[index] = handle.read(count)
                decode = key.decode
        for index, data in stored.items():
            yield decode(data, index, jpegtables=page.jpegtables, jpegheader=key.jpegheader)[:2]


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


def lazy_image(
    location: Location, file: SharedFile[list[Any]], series: Any, image: int
) -> LazyArray:
    """Image number ``image``, described by its open ``series``, checked to lie within its file."""
    where, shape, dtype, key = str(location), series.shape, native(series.dtype), series.keyframe
    if series.dataoffset is not None and not series.is_multifile:
        stored_as = dtype.newbyteorder(series.parent.byteorder)
        layout = Placement.contiguous(series.dataoffset, shape, stored_as)
        require_length(location, layout.end(shape))
        return RawArray(where, shape, dtype, slab_shape(shape), location, layout)

    for number, page in enumerate(series):
        if page is None:
            raise damaged(location, f"page {number} is missing")
        ends = np.add(page.dataoffsets, page.databytecounts)
        if ends.max(initial=0) > page.parent.filehandle.size:
            raise damaged(location, f"it is truncated, in page {number}")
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
    chunks = tuple(map(min, slab_shape(paged, [1] * len(outer) + unit), paged))
    pieces = iter(piece for piece, size in zip(chunks, paged, strict=True) if size > 1)
    chunks = tuple(next(pieces) if size > 1 else 1 for size in shape)
    return PagedArray(where, shape, dtype, chunks, file, image, key.axes, paged)
