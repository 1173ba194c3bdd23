"""Find every image of a TIFF file, where tifffile alone would let some pages pass unseen."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import tifffile

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.reading import damaged
from sandwich_dask.formats.ome import xml as ome_xml
from sandwich_dask.formats.tiff import gdal
from sandwich_dask.storage.location import Location

_LOST_PAGES = re.compile("corrupt|invalid page|invalid offset|missing|out of range|series", re.I)
_MANY_PLANES = 2**20


@dataclass(frozen=True)
class Contents:
    series: list[Any]  # tifffile's: the images, and then their masks
    images: int
    lost: tuple[str, ...]  # what belongs to no image, each a sentence
    companions: tuple[Location, ...]


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """Collect where tifffile only logs that pages are lost, and goes on with fewer or zeros."""
    thread = threading.get_ident()
    complaints: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.thread != thread or record.levelno < logging.WARNING:
            return True
        if _LOST_PAGES.search(message := record.getMessage()):
            complaints.append(re.sub(r"^<.*?> |Missing data are zeroed$", "", message).rstrip(". "))
        return False  # the rest concern tags that play no part here

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield complaints
    finally:
        logger.removeFilter(note)


def open_contents(location: Location, stack: ExitStack) -> Contents:
    """The file's images, thumbnails aside, which live as long as ``stack``."""

    def parse(**flags: Any) -> Any:
        # Given a path, tifffile finds the other files of an OME-TIFF set.
        file = location.local or stack.enter_context(location.open())
        return stack.enter_context(tifffile.TiffFile(file, name=location.name, **flags))

    companions: tuple[Location, ...] = ()
    with _complaints() as complaints:
        tiff = parse()
        if tiff.is_ome and (name := ome_xml.kept_elsewhere(tiff.ome_metadata)):
            companions = (location.with_name(name),)
            tiff = parse(omexml=_companion_xml(companions[0], location))
        if tiff.is_ome:
            planes, files = ome_xml.claims(tiff.ome_metadata, str(location))
            if planes > _MANY_PLANES and planes > 4 * files * len(tiff.pages):
                raise damaged(location, f"its SizeZ, SizeC and SizeT claim {planes:,} planes")
        found = tiff.series
        by_plane = len(found) > 1 and all(s.kind == "shaped" and len(s) == 1 for s in found)
        # A stack that was saved a plane at a time, or a description that GDAL copied blindly.
        if (by_plane and len({(s.shape, s.dtype) for s in found}) == 1) or (
            complaints and tiff.is_shaped and gdal.is_raster(tiff.pages.first)
        ):
            complaints.clear()
            tiff = parse(is_shaped=False)
            found = tiff.series
    lost = [f"{text}." for text in complaints if "Returning subset" in text]
    if len(complaints) > len(lost):
        raise damaged(location, f"pages are lost or truncated ({complaints[0]})")

    with _complaints():  # past 4 GB, ImageJ's further directories are not sound
        pages = len(tiff.pages)
    levels = [level for each in found for level in each.levels if not level.keyframe.is_subifd]
    used = sum(level.size // max(1, level.keyframe.size) for level in levels)
    if pages > used and (positions := _as_positions(tiff, pages, used)):
        found = [positions]
    elif pages > used and (others := sum(not p.aspage().is_reduced for p in tiff.pages[used:])):
        lost.append(f"{others} of its {pages} pages belong to no image that it describes.")

    masks = [each for each in found if each.keyframe.is_mask]
    images = [each for each in found if not each.keyframe.is_mask] or masks
    images = [each for each in images if not each.keyframe.is_reduced] or images
    if not images:
        raise damaged(location, "it holds no image")
    if gdal.is_raster(images[0].keyframe):
        images = [raster for each in images for raster in _rasters(each, bool(masks))]
        masks = [raster for each in masks for raster in _rasters(each, True)]
    names = {p.parent.filename for each in images if each.is_multifile for p in each if p}
    companions += tuple(location.with_name(name) for name in sorted(names - {location.name}))
    return Contents(images + masks, len(images), tuple(lost), companions)


def _companion_xml(companion: Location, location: Location) -> str:
    if not companion.is_file():
        raise InputError(
            f"{location} is one part of an OME-TIFF set, whose description {companion.name} is "
            "missing. Put that file beside it."
        )
    with companion.open() as file:
        if file.read(2) in (b"II", b"MM"):
            file.seek(0)
            with tifffile.TiffFile(file, name=companion.name) as master:
                return master.ome_metadata or ""
    return (companion.read_bytes() or b"").decode("utf-8-sig")


def _as_positions(tiff: Any, pages: int, used: int) -> Any:
    """All pages, where ImageJ's description covers one stage position of several."""
    first = tiff.series[0]
    if first.kind != "imagej" or pages % used:
        return None
    if any(page.aspage().hash != first.keyframe.hash for page in tiff.pages[used:]):
        return None
    shape, axes = (pages // used, *first.shape), f"R{first.axes}"
    return tifffile.TiffPageSeries(tiff.pages[:], shape, first.dtype, axes, kind="imagej")


def _rasters(series: Any, masked: bool) -> list[Any]:
    """To GDAL each page is a raster. They stay a stack only if they are placed and marked alike."""
    if series.kind not in ("generic", "uniform") or len(series) == 1:
        return [series]
    pages = [page.aspage() for page in series]
    if not masked and len({repr([p.tags.valueof(c) for c in gdal.TAGS]) for p in pages}) == 1:
        return [series]
    return [tifffile.TiffPageSeries([p], p.shape, p.dtype, p.axes, kind="generic") for p in pages]
