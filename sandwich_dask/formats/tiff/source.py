"""TIFF stacks as a source: plain, ImageJ and OME, with their axes and voxel sizes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC

from sandwich_dask.errors import InputError
from sandwich_dask.formats.cf.packing import unpack
from sandwich_dask.formats.common.base import Compute, Output, Variable
from sandwich_dask.formats.common.files import SharedFile
from sandwich_dask.formats.ome import xml as ome_xml
from sandwich_dask.formats.single import SingleSource, even_coords, image_node
from sandwich_dask.formats.tiff.read import lazy_image, open_series
from sandwich_dask.formats.tiff.write import TiffStyle, check_tiff, write_tiff
from sandwich_dask.formats.zarr.write import ZarrWriter
from sandwich_dask.storage.location import Location

_NO_DATA = 42113  # GDAL's tag
_KEPT_TAGS = (
    *(269, 271, 272, 274, 315, 33432),  # document, make, model, orientation, artist, copyright
    *(33550, 33922, 34264, 34735, 34736, 34737),  # GeoTIFF's placement
)
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}


@dataclass(frozen=True)
class TiffImage(SingleSource):
    style: TiffStyle = field(kw_only=True)

    def check_file(self, name: str, dtype: np.dtype[Any]) -> None:
        check_tiff(self.style, name, dtype)

    def write_file(self, outputs: Sequence[Output], path: Path, compute: Compute) -> None:
        (output,) = outputs
        write_tiff(self.style, output, path, compute)


@dataclass(frozen=True)
class TiffCollection:
    """A file of several images, named by number, of which a job takes one."""

    where: str
    images: Mapping[str, TiffImage]
    format: str = "TIFF"
    zarr_format: int = 3

    def fields(self) -> list[str]:
        return list(self.images)

    def variables(self, names: Sequence[str], dims: Sequence[str]) -> list[Variable]:
        if len(names) != 1 or names[0] not in self.images:
            listing = ", ".join(f"{n} {i.variable.data.shape}" for n, i in self.images.items())
            raise InputError(
                f"{self.where} holds several images. Choose one with --var: {listing}."
            )
        return [self.images[names[0]].variable]

    def check_file(self, name: str, dtype: np.dtype[Any]) -> None:
        next(iter(self.images.values())).check_file(name, dtype)

    def write_zarr(self, outputs: Sequence[Output], writer: ZarrWriter) -> None:
        self.images[outputs[0].variable.name].write_zarr(outputs, writer)

    def write_file(self, outputs: Sequence[Output], path: Path, compute: Compute) -> None:
        self.images[outputs[0].variable.name].write_file(outputs, path, compute)


def open_tiff(location: Location) -> TiffImage | TiffCollection:
    file = SharedFile(location, open_series)
    with file.borrowed() as series:
        images = [_image(location, file, series, number) for number in range(len(series))]
    if len(images) == 1:
        return images[0]
    return TiffCollection(str(location), {image.variable.name: image for image in images})


def _image(
    location: Location, file: SharedFile[Any], everything: list[Any], number: int
) -> TiffImage:
    series, where = everything[number], str(location)
    key = series.keyframe
    # ImageJ stores a grey stack's look-up table as a palette.
    if key.photometric == PHOTOMETRIC.PALETTE and series.kind not in ("imagej", "ome"):
        raise InputError(f"{where} holds indices into a palette. Convert it to grey or to RGB.")
    data = lazy_image(location, file, series, number)
    if _NO_DATA in key.tags:
        data = unpack(data, {"_FillValue": key.tags[_NO_DATA].value}, where)
    style = _style(series, number, len(everything), where)
    if style.kind == "imagej" and style.notes.get("cf") == 0 and data.dtype.kind == "u":
        line = {"add_offset": style.notes.get("c0", 0), "scale_factor": style.notes.get("c1", 1)}
        data = unpack(data, line, where)  # ImageJ's straight-line calibration, as of CT numbers
    dims = _dims(series.axes)
    variable = Variable(
        str(number) if len(everything) > 1 else "",
        data,
        dims,
        even_coords(dims, data.shape, style.spacing),
        default_dims=tuple(dim for dim in dims if dim in ("z", "y", "x")),
        default_per=tuple(dim for dim in dims if dim in ("c", "s", "e")),
    )
    node = image_node(variable, style.spacing, style.units)
    return TiffImage("TIFF", where, variable, node, style=style)


def _dims(axes: str) -> tuple[str, ...]:
    """tifffile's letters in lower case. A lone unlabelled axis is depth, as ImageJ takes it."""
    unlabelled = [axis for axis in axes if axis in "QI"]
    if len(unlabelled) == 1 and "Z" not in axes:
        axes = axes.replace(unlabelled[0], "Z")
    return tuple(
        f"dim_{number}" if axis in "QI" or axes.count(axis) > 1 else axis.lower()
        for number, axis in enumerate(axes)
    )


def _style(series: Any, number: int, count: int, where: str) -> TiffStyle:
    key, tiff = series.keyframe, series.parent
    ratios = [key.tags.valueof(name) for name in ("XResolution", "YResolution")]
    resolution = tuple(ratios) if all(ratio and all(ratio) for ratio in ratios) else None
    spacing = {dim: r[1] / r[0] for dim, r in zip("xy", resolution or (), strict=False)}
    unit = _RESOLUTION_UNITS.get(key.resolutionunit)
    units = dict.fromkeys(spacing, unit) if unit else {}
    notes: dict[str, Any] = {}
    if series.kind == "ome":
        if ome_xml.image_count(tiff.ome_metadata) != count:
            raise InputError(f"{where} describes images that it lacks. Export the one you need.")
        spacing, units = ome_xml.voxel_size(tiff.ome_metadata, number)
    elif series.kind == "imagej":
        notes = dict(tiff.imagej_metadata)
        if "unit" in notes:  # ImageJ leaves out a spacing of 1
            spacing["z"] = 1.0
            units = {dim: str(notes.get(f"{dim}unit", notes["unit"])) for dim in "zyx"}
        steps = {"z": notes.get("spacing"), "t": notes.get("finterval")}
        spacing |= {dim: float(step) for dim, step in steps.items() if step}
        units["t"] = str(notes.get("tunit", "s"))
    else:
        if series.kind == "shaped":
            notes = dict(tiff.shaped_metadata[number])
        elif key.description:
            notes = {"description": key.description}
        if isinstance(notes.get("spacing"), int | float):
            spacing["z"] = float(notes["spacing"])
        elif unit == "inch":  # dots per inch are a printing default, not a voxel size
            spacing, units = {}, {}
    if "x" not in units and set(spacing.values()) == {1}:
        spacing = {}  # what writers put when they were told nothing
    decoded_to_rgb = key.photometric == PHOTOMETRIC.YCBCR and key.compression in (6, 7)
    photometric = PHOTOMETRIC.RGB if decoded_to_rgb else key.photometric
    kept = [key.tags[code] for code in _KEPT_TAGS if code in key.tags]
    values = [tag.value.encode() if isinstance(tag.value, str) else tag.value for tag in kept]
    return TiffStyle(
        kind=series.kind if series.kind in ("ome", "imagej") else "plain",
        axes=series.axes,
        planar=key.axes.startswith("S"),
        samples=key.samplesperpixel,
        photometric=photometric if photometric in (0, 2) else PHOTOMETRIC.MINISBLACK,
        compressed=key.compression != COMPRESSION.NONE,
        tiled=key.is_tiled,
        resolution=resolution,
        resolution_unit=key.resolutionunit,
        spacing=spacing,
        units=units,
        notes=notes,
        xml=(tiff.ome_metadata, number) if series.kind == "ome" else None,
        tags=[(t.code, t.dtype, t.count, v, True) for t, v in zip(kept, values, strict=True)],
    )
