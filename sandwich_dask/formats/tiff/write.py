"""Write a result as a TIFF of the source's own kind, a few pages or tiles at a time."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import tifffile
from numpy.typing import NDArray

from sandwich_dask.errors import InputError, ignoring
from sandwich_dask.formats.common.base import Compute, Output
from sandwich_dask.formats.common.reading import PIECE_CELLS, computed
from sandwich_dask.formats.common.tree import RECORD
from sandwich_dask.formats.common.units import unit_symbol
from sandwich_dask.formats.ome import xml as ome_xml
from sandwich_dask.formats.zarr.write import as_json

_TILE = 256
_BIG_PAGE = 8 * PIECE_CELLS  # a larger page is tiled, so that it is never held whole
_CLASSIC_BYTES = 2**32 - 2**25
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")
_IMAGEJ_LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "order", "hyperstack"}
_IMAGEJ_CALIBRATION = {"cf", "c0", "c1", "c2", "c3", "c4", "vunit"}
_IMAGEJ_DISPLAY = {"min", "max", "Ranges"}


@dataclass(frozen=True)
class TiffStyle:
    """What a TIFF result keeps of its source."""

    kind: str  # "plain", "imagej" or "ome"
    axes: str  # tifffile's letters
    planar: bool  # whether a page stores its samples plane by plane
    samples: int
    photometric: int
    compressed: bool
    tiled: bool
    resolution: Any
    resolution_unit: int
    spacing: Mapping[str, float]
    units: Mapping[str, str]
    notes: Mapping[str, Any]  # ImageJ's or tifffile's metadata
    xml: tuple[str, int] | None  # OME-XML, and the image's number in it
    tags: Sequence[Any]

    def kind_for(self, name: str) -> str:
        return "ome" if ".ome." in name.lower()[-9:] else self.kind


def check_tiff(style: TiffStyle, name: str, dtype: np.dtype[Any]) -> None:
    kind = style.kind_for(name)
    if kind == "ome":
        ome_xml.pixel_type(dtype)
        if style.xml is None and not set(_ome_axes(style.axes)) <= set("TCZYXS"):
            raise InputError(
                f"OME-TIFF cannot hold the axes {style.axes}. Leave .ome out of {name}."
            )
    elif kind == "imagej" and dtype.name not in _IMAGEJ_TYPES:
        raise InputError(
            f"ImageJ cannot hold {dtype}. Give --dtype as one of {_IMAGEJ_TYPES}, "
            "or end the target's name in .ome.tif."
        )
    elif kind == "imagej" and {"C", "S"} <= set(style.axes) and dtype != np.uint8:
        raise InputError(
            "ImageJ holds channels of RGB only as uint8. "
            "Give --dtype uint8, or end the target's name in .ome.tif."
        )


def write_tiff(style: TiffStyle, output: Output, path: Path, compute: Compute) -> None:
    kind, data, axes = style.kind_for(path.name), output.data, style.axes
    samples, photometric, planar = style.samples, style.photometric, style.planar
    record = json.dumps(as_json(output.record))
    options: dict[str, Any] = {}
    if kind == "imagej":
        if "S" in axes and (data.dtype != np.uint8 or planar):
            axes, samples, photometric = axes.replace("S", "C"), 1, 1  # its RGB has 8 bits
        axes = axes.replace("I", "T" if "Z" in axes else "Z")
        order = sorted(range(data.ndim), key=lambda axis: "TZCYXS".index(axes[axis]))
        data, axes = data.transpose(order), "".join(axes[axis] for axis in order)
        options["metadata"] = _imagej_metadata(style, output, axes, record)
    elif kind == "ome" and style.xml is None:
        options["metadata"] = _new_ome_metadata(style, record)
    elif kind == "plain":
        notes = {key: v for key, v in style.notes.items() if key not in ("shape", "truncated")}
        options["metadata"] = {**notes, "axes": axes, RECORD: as_json(output.record)}

    # A page's axes are last: (samples,) y, x (, samples); tifffile's letters may misname them.
    interleaved = samples > 1 and not planar
    y = data.ndim - (3 if interleaved else 2)
    while kind == "plain" and samples == 1 and y and data.shape[y + 1] == 1:
        y -= 1  # tifffile leaves lone last axes out of a page
    page_shape = data.shape[y - (samples > 1 and planar) :]
    if kind == "ome" and style.xml is not None:
        pages = data.size // math.prod(page_shape)
        options["description"] = ome_xml.for_one_tiff(*style.xml, data.dtype, pages, record)
        options["metadata"] = None
    if kind != "imagej" and (style.tiled or math.prod(page_shape) > _BIG_PAGE):
        options["tile"] = (_TILE, _TILE)
    if kind != "imagej" and style.compressed:
        options |= {"compression": "zlib", "compressionargs": {"level": 1}, "buffersize": 2**25}
    if samples > 1:
        options["planarconfig"] = "separate" if planar else "contig"

    big = kind != "imagej" and data.nbytes * (1.5 if "tile" in options else 1.01) > _CLASSIC_BYTES
    ome = kind == "ome" and style.xml is None
    with (
        # Past 4 GB, ImageJ's own files too have one directory and then bare pages.
        ignoring(message=".*truncating ImageJ file"),
        tifffile.TiffWriter(
            path, bigtiff=big, byteorder="<", imagej=kind == "imagej", ome=ome
        ) as file,
    ):
        file.write(
            _tiles(data, y, compute) if "tile" in options else _pages(data, page_shape, compute),
            shape=data.shape,
            dtype=data.dtype,
            photometric=photometric,
            resolution=style.resolution,
            resolutionunit=style.resolution_unit if style.resolution else None,
            extratags=style.tags,
            **options,
        )


def _pages(data: da.Array, page_shape: tuple[int, ...], compute: Compute) -> Iterator[NDArray[Any]]:
    unit = (1,) * (data.ndim - len(page_shape)) + page_shape
    for _, block in computed(data, compute, unit):
        yield from block.reshape(-1, *page_shape)


def _tiles(data: da.Array, y: int, compute: Compute) -> Iterator[NDArray[Any]]:
    unit = (*(1,) * y, _TILE, _TILE, *data.shape[y + 2 :])
    for _, block in computed(data, compute, unit):
        for plane in block.reshape(-1, *block.shape[y:]):
            for top in range(0, plane.shape[0], _TILE):
                for left in range(0, plane.shape[1], _TILE):
                    yield plane[top : top + _TILE, left : left + _TILE]


def _imagej_metadata(style: TiffStyle, output: Output, axes: str, record: str) -> dict[str, Any]:
    stale = _IMAGEJ_LAYOUT | _IMAGEJ_CALIBRATION
    if output.suffix or "cf" in style.notes:
        stale |= _IMAGEJ_DISPLAY
    notes = {key: value for key, value in style.notes.items() if key not in stale}
    for key, value in notes.items():
        if key.islower() and isinstance(value, str):  # ASCII, with Java's escapes
            notes[key] = "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in value)
    if "S" in style.axes and "S" not in axes:
        notes["mode"] = "composite"
    return {**notes, "axes": axes, RECORD: record.replace("=", "\\u003d")}


def _ome_axes(axes: str) -> str:
    return axes if "Z" in axes else axes.replace("I", "Q").replace("Q", "Z", 1)


def _new_ome_metadata(style: TiffStyle, record: str) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": _ome_axes(style.axes), "Description": record}
    for dim, step in style.spacing.items():
        key = "TimeIncrement" if dim == "t" else f"PhysicalSize{dim.upper()}"
        if unit := unit_symbol(style.units.get(dim)):
            metadata |= {key: step, f"{key}Unit": unit}
    return metadata
