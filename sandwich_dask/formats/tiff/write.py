"""Write a result as a TIFF of the source's own kind, a few pages or tiles at a time."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import tifffile
from numpy.typing import NDArray

from sandwich_dask.errors import InputError, ignoring, warn
from sandwich_dask.formats.common.axes import describe
from sandwich_dask.formats.common.base import Compute, Output, Source
from sandwich_dask.formats.common.files import Placement
from sandwich_dask.formats.common.reading import PIECE_CELLS, computed, lazily
from sandwich_dask.formats.common.tree import AXES, RECORD
from sandwich_dask.formats.image import Image, image_of
from sandwich_dask.formats.ome import xml as ome_xml
from sandwich_dask.formats.tiff import gdal, imagej
from sandwich_dask.formats.zarr.write import as_json

_TILE = 256
_CLASSIC_BYTES = 2**32 - 2**25
_COLOURS = {2: 3, 5: 4}  # how many samples RGB and CMYK take
_DEFLATE: dict[str, Any] = {"compression": "zlib", "compressionargs": {"level": 1}}
_DEFLATE["buffersize"] = 2**23


@dataclass(frozen=True)
class TiffStyle:
    """What a TIFF result keeps of its source."""

    kind: str = ""  # "plain", "imagej" or "ome"; "" for another format
    bands: int | None = None  # the axis of a pixel's samples
    planar: bool = False  # whether a page stores those plane by plane
    photometric: int = 1
    compressed: bool = False
    tiled: bool = False
    resolution: Any = None
    resolution_unit: int = 1
    notes: Mapping[str, Any] = field(default_factory=dict)  # ImageJ's or tifffile's metadata
    xml: tuple[str, int] | None = None  # OME-XML, and the image's number in it
    tags: Sequence[Any] = ()
    raster: gdal.Raster = field(default_factory=lambda: gdal.Raster({}))
    is_map: bool = False
    masked: bool = False  # by a mask band


@dataclass(frozen=True)
class TiffImage(Image):
    style: TiffStyle = field(kw_only=True)


@dataclass(frozen=True)
class _Layout:
    """How the result's axes lie in the target."""

    kind: str
    order: Sequence[int]
    letters: str  # in that order
    bands: int | None  # likewise
    keeps_xml: bool = False


def _layout(image: Image, style: TiffStyle, name: str, dtype: np.dtype[Any]) -> _Layout:
    by_role = {"time": "T", "channel": "C", "category": "R"}
    letters = "".join(
        a.name.upper() if a.name in tuple("zyxsaehlmp") else by_role.get(a.role or "", "Q")
        for a in image.axes
    )
    wants_ome = ".ome." in name.lower()[-9:]
    kind = "ome" if wants_ome else style.kind or ("imagej" if dtype in imagej.TYPES else "plain")
    k, same = style.bands, range(len(letters))
    uncut = k is None or image.part[k] == slice(0, image.data.shape[k])
    can_cut = not image.region or set(image.dims) <= set("tczyxs")
    if style.xml and uncut and can_cut and not image.is_renamed:
        return _Layout("ome", same, letters, k, keeps_xml=True)

    is_rgb = k is not None and letters[k] == "S" and uncut
    if kind == "imagej":  # its RGB has 8 bits, and one plane
        is_rgb = is_rgb and dtype == np.uint8 and not style.planar and image.data.shape[-1] == 3
    named = letters if is_rgb else letters.replace("S", "C")
    if (
        kind != "plain"
        and {"Y", "X"} <= set(named)
        and len(set(named) & set("TZCYXS")) == len(same)
    ):
        last = "TZCYXS" if kind == "imagej" else "SYX" if style.planar else "YXS"
        order = sorted(same, key=lambda axis: last.find(named[axis]))
        named = "".join(named[axis] for axis in order)
        return _Layout(kind, order, named, named.index("S") if is_rgb else None)
    if wants_ome:
        raise InputError(
            f"OME-TIFF cannot hold the axes {image.dims}. "
            f"Leave .ome out of {name}, or name them with --axes."
        )
    return _Layout("plain", same, letters, k if k is not None and _length(image, k) > 1 else None)


def _length(image: Image, axis: int) -> int:
    return int(image.part[axis].stop - image.part[axis].start)


def check_tiff(source: Source, name: str, dtype: np.dtype[Any]) -> None:
    image = image_of(source, source.fields()[0])
    assert image is not None
    if image.on_map and not isinstance(image, TiffImage):
        warn(f"{name} will not be placed on the map. For a GeoTIFF, smooth the first GeoTIFF.")
    if len(image.axes) < 2:
        raise InputError(f"{image.where} has one axis, so is no image. Write it to Zarr.")
    kind = _layout(image, getattr(image, "style", TiffStyle()), name, dtype).kind
    if kind == "ome":
        ome_xml.pixel_type(dtype)
    elif kind == "imagej" and dtype not in imagej.TYPES:
        raise InputError(
            f"ImageJ cannot hold {dtype}. Give --dtype as one of {imagej.TYPES}, "
            "or end the target's name in .ome.tif."
        )


def write_tiff(source: Source, outputs: Sequence[Output], path: Path, compute: Compute) -> None:
    (output,) = outputs
    image = image_of(source, output.variable.name)
    assert image is not None
    style: TiffStyle = getattr(image, "style", TiffStyle())
    layout = _layout(image, style, path.name, output.data.dtype)
    data = image.whole_result(output).transpose(layout.order)
    if layout.kind == "imagej" and data.dtype == np.float64:
        data = data.astype(np.float32)

    # A page's axes are last: (samples,) y, x (, samples); tifffile's letters may misname them.
    planar = layout.bands is not None and style.planar
    y = data.ndim - (3 if layout.bands is not None and not planar else 2)
    while layout.bands is None and y > 0 and data.shape[y + 1] == 1 and layout.letters[-1] != "X":
        y -= 1  # tifffile leaves lone last axes out of a page
    page = data.shape[max(0, y - planar) :]
    options = _colours(image, style, layout) | _tags(image, style, output)
    options |= _description(image, style, layout, output, data, page)
    if layout.kind == "imagej" and data.shape[-1] == 1:  # tifffile takes a last 1 for the samples
        data, options["planarconfig"] = data[..., None], None
        options["metadata"]["axes"] += "S"
    is_big = math.prod(page) > PIECE_CELLS
    if layout.kind != "imagej":
        options |= _DEFLATE if style.compressed else {}
        if style.tiled or (is_big and style.compressed):  # so that a page is never held whole
            options["tile"] = (_TILE, _TILE)
        elif is_big:
            options["rowsperstrip"] = max(1, 2**18 // math.prod(data.shape[y + 1 :]))
    pieces = None
    if "tile" in options:
        pieces = _tiles(data, y, compute)
    elif "compression" in options:
        pieces = _pages(data, page, compute)

    flags: dict[str, Any] = {"imagej": layout.kind == "imagej", "byteorder": "<"}
    flags["ome"] = layout.kind == "ome" and not layout.keeps_xml
    size = data.nbytes * (1.5 if "tile" in options else 1.01) + 512 * data.size / math.prod(page)
    flags["bigtiff"] = size > _CLASSIC_BYTES and not flags["imagej"]
    with (
        # Past 4 GB, ImageJ's own files too have one directory and then bare pages.
        ignoring(message=".*truncating ImageJ file"),
        tifffile.TiffWriter(path, **flags) as file,
    ):
        place = file.write(pieces, shape=data.shape, dtype=data.dtype, returnoffset=True, **options)
        if layout.kind == "plain" and data.size == math.prod(page):
            _write_mask(file, image, style, output, compute)
    if pieces is None and place:
        contiguous = Placement.contiguous(place[0], data.shape, data.dtype.newbyteorder("<"))
        with path.open("r+b") as raw:
            for region, block in computed(data, compute):
                contiguous.write(raw, region, block)


def _colours(image: Image, style: TiffStyle, layout: _Layout) -> dict[str, Any]:
    """What the samples of a pixel mean. Left to itself, tifffile calls a fourth one alpha."""
    if layout.bands is None or style.bands is None:
        one_sample = {"planarconfig": "contig", "extrasamples": ()}  # even if x has one cell
        grey: dict[str, Any] = {"photometric": min(style.photometric, 1)}
        return grey | one_sample if layout.letters[-1] == "X" else grey
    count, photometric = _length(image, style.bands), style.photometric
    if image.part[style.bands].start or count < _COLOURS.get(photometric, 1):
        photometric = 1
    extras = range(_COLOURS.get(photometric, 1), count)
    return {
        "photometric": photometric,
        "planarconfig": "separate" if style.planar else "contig",
        "extrasamples": [2 if image.alpha and band == image.alpha.band else 0 for band in extras],
    }


def _tags(image: Image, style: TiffStyle, output: Output) -> dict[str, Any]:
    plane = [part for axis, part in enumerate(image.part) if axis != style.bands]
    row, column = (0, 0, *(part.start for part in plane))[-2:]
    bands = slice(0, 1) if style.bands is None else image.part[style.bands]
    same_unit = not output.suffix.startswith("derivative")
    tags = [*style.tags, *style.raster.tags_for(row, column, range(bands.stop)[bands], same_unit)]
    settings = output.record.get("settings", {})
    no_data = output.missing
    if (style.masked or image.alpha) and not style.raster.no_data and "missing" not in settings:
        no_data = None  # the mask or alpha marks them, and 0 is a value like any other
    may_have_holes = output.variable.missing or "mask" in settings
    if no_data is None and output.data.dtype.kind == "f" and may_have_holes:
        no_data = math.nan if style.is_map or style.raster.no_data else None
    if no_data is not None:
        tags.append((gdal.NO_DATA, "s", 0, f"{no_data:.17g}", False))
    options: dict[str, Any] = {"extratags": tags}
    if style.resolution:
        options |= {"resolution": style.resolution, "resolutionunit": style.resolution_unit}
    return options


def _description(
    image: Image,
    style: TiffStyle,
    layout: _Layout,
    output: Output,
    data: da.Array,
    page: tuple[int, ...],
) -> dict[str, Any]:
    record = json.dumps(as_json(output.record))
    letters = layout.letters
    axes = {
        letter.lower(): image.result_axes[axis]
        for letter, axis in zip(layout.letters, layout.order, strict=True)
    }
    if layout.keeps_xml and style.xml:
        region = dict(zip(image.dims, image.part, strict=True)) if image.region else {}
        pages = data.size // math.prod(page)
        xml = ome_xml.for_one_tiff(*style.xml, data.dtype, pages, record, region)
        return {"description": xml, "metadata": None}
    if layout.kind == "ome":
        return {"metadata": ome_xml.new_metadata(axes, letters, data.shape, record)}
    if layout.kind == "imagej":
        return imagej.options(image, style.notes, axes, letters, output, record)
    notes = style.notes if style.kind == "plain" else {}
    notes = {key: value for key, value in notes.items() if key not in ("shape", "truncated")}
    ours = {AXES: describe(image.result_axes), RECORD: as_json(output.record)}
    return {"metadata": {**notes, "axes": letters, **ours}}


def _write_mask(file: Any, image: Image, style: TiffStyle, output: Output, run: Compute) -> None:
    """A mask band where the source had one, or had an alpha that GDAL no longer heeds."""
    unheeded = image.alpha and style.is_map and output.data.dtype.char not in "BH"
    if not (style.masked or unheeded) or output.record.get("settings", {}).get("fill"):
        return
    valid = ~da.isnan(lazily(output.variable.data))
    valid = valid if style.bands is None else valid.any(axis=style.bands)
    valid = valid.reshape(valid.shape[-2:])
    layout = {"tile": (_TILE, _TILE), "photometric": "mask", "subfiletype": 4}
    file.write(_tiles(valid, 0, run), shape=valid.shape, dtype=bool, **layout, **_DEFLATE)


def _pages(data: da.Array, page: tuple[int, ...], compute: Compute) -> Iterator[NDArray[Any]]:
    for _, block in computed(data, compute, (1,) * (data.ndim - len(page)) + page):
        yield from map(np.copy, block.reshape(-1, *page))
        del block  # before the next is computed


def _tiles(data: da.Array, y: int, compute: Compute) -> Iterator[NDArray[Any]]:
    unit = (*(1,) * y, _TILE, _TILE, *data.shape[y + 2 :])
    for _, block in computed(data, compute, unit):
        for *plane, top, left in np.ndindex(
            *block.shape[:y], *(-(-n // _TILE) for n in block.shape[y : y + 2])
        ):
            rows, columns = (slice(k * _TILE, (k + 1) * _TILE) for k in (top, left))
            yield block[(*plane, rows, columns)].copy()
        del block
