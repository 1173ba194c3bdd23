"""TIFF as a source: plain, ImageJ, OME and GeoTIFF, with their axes, voxel sizes and holes."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from tifffile import COMPRESSION, PHOTOMETRIC

from sandwich_dask.errors import InputError, warn
from sandwich_dask.formats.common.axes import Axis, described, number
from sandwich_dask.formats.common.base import Output, Variable
from sandwich_dask.formats.common.files import SharedFile
from sandwich_dask.formats.common.tree import AXES
from sandwich_dask.formats.image import Alpha
from sandwich_dask.formats.ome import xml as ome_xml
from sandwich_dask.formats.tiff import gdal, values
from sandwich_dask.formats.tiff.read import lazy_image
from sandwich_dask.formats.tiff.series import Contents, open_contents
from sandwich_dask.formats.tiff.write import TiffImage, TiffStyle
from sandwich_dask.formats.zarr.write import ZarrWriter
from sandwich_dask.storage.location import Location

_KEPT_TAGS = (269, 271, 272, 274, 315, 33432)  # document, make, model, orientation, artist, rights
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}


@dataclass(frozen=True)
class TiffCollection:
    """A file of several images, named by number, of which a job takes one."""

    where: str
    images: Mapping[str, TiffImage]
    companions: tuple[Location, ...]
    changes: tuple[Callable[[TiffImage], TiffImage], ...] = ()  # which may suit only the one taken
    format: str = "TIFF"
    zarr_format: int = 3

    def fields(self) -> list[str]:
        return list(self.images)

    def image(self, name: str) -> TiffImage:
        image = self.images[name]
        for change in self.changes:
            image = change(image)
        return image

    def variables(self, names: Sequence[str], dims: Sequence[str]) -> list[Variable]:
        if len(names) != 1 or names[0] not in self.images:
            listing = ", ".join(f"{name} {image.data.shape}" for name, image in self.images.items())
            raise InputError(
                f"{self.where} holds several images. Choose one with --var: {listing}."
            )
        return self.image(names[0]).variables((), dims)

    def renamed(self, names: Sequence[str]) -> "TiffCollection":
        return replace(self, changes=(*self.changes, lambda image: image.renamed(names)))

    def cropped(self, region: Mapping[Any, slice]) -> "TiffCollection":
        return replace(self, changes=(*self.changes, lambda image: image.cropped(region)))

    def write_zarr(self, outputs: Sequence[Output], writer: ZarrWriter) -> None:
        self.image(outputs[0].variable.name).write_zarr(outputs, writer)


def open_tiff(location: Location, *, look_beside: bool = True) -> TiffImage | TiffCollection:
    file = SharedFile(location, open_contents)
    with file.borrowed() as contents:
        is_page = len(contents.series[0]) == 1 and contents.series[0].kind != "ome"
        beside = gdal.files_beside(location) if look_beside and is_page else {}
        images = [
            _image(location, file, contents, index, {} if index else beside)
            for index in range(contents.images)
        ]
    if len(images) == 1:
        return images[0]
    return TiffCollection(str(location), {i.name: i for i in images}, images[0].companions)


def _image(
    location: Location,
    file: SharedFile[Contents],
    contents: Contents,
    index: int,
    beside: Mapping[str, Location],
) -> TiffImage:
    series, where = contents.series[index], str(location)
    key, raster = series.keyframe, gdal.read_raster(series.keyframe, beside, where)
    is_map = gdal.is_raster(key) or bool(raster.tags)
    style = _style(contents, index, raster, is_map)
    left_out = [*contents.lost, *raster.lost]
    for text in left_out:
        warn(f"{where}: {text}")
    if contents.images > 1:
        left_out.append(f"It holds {contents.images} images, and the result is number {index}.")
    if len(series.levels) > 1:
        left_out.append("Its coarser levels are not written to a TIFF.")

    extras = [int(kind) for kind in key.extrasamples] if style.bands is not None else []
    alpha = None
    # tifffile calls the fourth of any four planes alpha, and GDAL heeds alpha of these types alone.
    if {1, 2} & set(extras) and (
        key.dtype.char in "BH" or AXES in style.notes or style.xml or is_map
    ):
        first = min(extras.index(kind) for kind in {1, 2} & set(extras))
        full = 1 if key.dtype.kind == "f" else 2**key.bitspersample - 1
        alpha = Alpha(key.samplesperpixel - len(extras) + first, (None, full)[extras[first] == 1])
        raster.no_data.pop(alpha.band, None)
    if style.kind == "imagej" and style.notes.get("cf") == 0 and key.dtype.kind == "u":
        raster.offset[0] = number(style.notes.get("c0", 0), "c0", where)  # as of CT numbers
        raster.scale[0] = number(style.notes.get("c1", 1), "c1", where)
    elif style.kind == "imagej" and style.notes.get("cf") in range(1, 20):
        left_out.append("ImageJ's calibration curve is not applied.")

    # ImageJ and OME store a grey stack's look-up table as a palette.
    indexed = key.photometric == PHOTOMETRIC.PALETTE and style.kind == "plain"
    is_grey = indexed and key.colormap is not None and (key.colormap == key.colormap[0]).all()
    greys = values.grey_levels(key.colormap) if is_grey else None
    blank = next(iter(raster.no_data.values()), 0)
    stored = lazy_image(location, file, series, index, blank)
    mask = _mask(location, file, contents, index, beside.get("mask"))
    stated = _steps(series, style, where) | raster.axes()
    axes = _axes(series, style, stated, where)
    if alpha and style.bands is not None:
        axes = tuple(Axis("s", "channel") if k == style.bands else a for k, a in enumerate(axes))
    guessed = "Z" not in series.axes and any(a.name == "z" for a in axes)
    return TiffImage(
        *("TIFF", where, values.physical(stored, style.bands, raster, mask, greys, where), axes),
        name=str(index) if contents.images > 1 else "",
        on_map=raster.transform is not None,
        spare=tuple(stated.values()),
        alpha=alpha,
        no_data=blank if (raster.no_data or mask) and math.isfinite(blank) else None,
        missing=values.marks(raster, mask),
        left_out=tuple(left_out),
        notes={"z": "the file does not name it; --axes can"} if guessed else {},
        refusal=_refusal(series, raster.is_classes or (indexed and not is_grey), where),
        companions=(*contents.companions, *beside.values()),
        attrs={"crs": raster.crs} if raster.crs else {},
        style=replace(style, masked=mask is not None),
    )


def _refusal(series: Any, is_classes: bool, where: str) -> str:
    if is_classes:
        return (
            f"{where} holds classes or indices into a palette, which have no mean. "
            "Convert it to grey or to RGB, or give it as --mask."
        )
    if series.keyframe.photometric == PHOTOMETRIC.CFA:
        return f"{where} is a camera's mosaic of colours (CFA). Convert it to RGB."
    if series.transform is not None:
        return f"{where} is a gel scan, which stores square roots. Export it as a linear TIFF."
    return ""


def _places(series: Any) -> dict[str, int]:
    """Where the axes of a page, Y, X and perhaps S, lie among the image's."""
    key, end = series.keyframe, series.ndim
    while end > key.ndim and series.shape[end - key.ndim : end] != key.shape:
        end -= 1  # lone last axes are no part of a page
    if series.shape[max(0, end - key.ndim) : end] == key.shape:
        return dict(zip(key.axes, range(end - key.ndim, end), strict=True))
    return {letter: series.axes.index(letter) for letter in key.axes if letter in series.axes}


def _mask(
    location: Location,
    file: SharedFile[Contents],
    contents: Contents,
    index: int,
    beside: Location | None,
) -> values.Mask | None:
    """The mask band that follows the image in its file, or else lies beside that."""
    image, places = contents.series[index], _places(contents.series[index])

    def of(location: Location, file: SharedFile[Contents], mask: Any, at: int) -> values.Mask:
        along = tuple(places.get(letter, -1) for letter in mask.keyframe.axes)
        if -1 in along or mask.shape != tuple(image.shape[axis] for axis in along):
            raise InputError(
                f"The mask band in {location} is {mask.shape}, and its image {image.shape}. "
                "Remove it, and give a mask with --mask."
            )
        return values.Mask(lazy_image(location, file, mask, at), along)

    page = image.keyframe.index
    later = [s.keyframe.index for s in contents.series[: contents.images]]
    end = min((other for other in later if other > page), default=math.inf)
    for at, mask in enumerate(contents.series[contents.images :], contents.images):
        if page < mask.keyframe.index < end and not mask.keyframe.is_reduced:
            return of(location, file, mask, at)
    if beside is None:
        return None
    outside = SharedFile(beside, open_contents)
    with outside.borrowed() as found:
        return of(beside, outside, found.series[0], 0)


def _axes(series: Any, style: TiffStyle, stated: dict[str, Axis], where: str) -> tuple[Axis, ...]:
    """tifffile's letters in lower case. A lone unlabelled axis is depth, as ImageJ takes it."""
    ours = style.notes.get(AXES)
    if isinstance(ours, dict) and len(ours.get("roles", ())) == series.ndim:
        axes, places = list(described(list(ours["roles"]), ours, where)), _places(series)
        for name, axis in style.raster.axes().items():  # another program may have moved it since
            if axes[k := places[name.upper()]].role == "space":
                axes[k] = replace(axis, name=axes[k].name)
        return tuple(axes)
    letters = series.axes
    unlabelled = [letter for letter in letters if letter in "QI"]
    if len(unlabelled) == 1 and "Z" not in letters:
        letters = letters.replace(unlabelled[0], "N" if style.raster.axes() else "Z")
    names = [
        f"dim_{k}" if letter in "QI" or letters.count(letter) > 1 else letter.lower()
        for k, letter in enumerate(letters)
    ]
    return tuple(stated.get(name, Axis.stated(name)) for name in names)


def _steps(series: Any, style: TiffStyle, where: str) -> dict[str, Axis]:
    """The axes whose step the file states."""
    tiff, notes = series.parent, style.notes
    if style.xml:
        return ome_xml.steps(*style.xml, where)
    if series.kind == "mmstack":
        summary = tiff.micromanager_metadata["Summary"]
        keys = {"x": "PixelSize_um", "y": "PixelSize_um", "z": "z-step_um", "t": "Interval_ms"}
        return {
            dim: Axis.stated(dim, abs(number(summary.get(key) or 0, key, where)), key[-2:])
            for dim, key in keys.items()
        }
    if series.kind == "lsm":
        sizes = {dim: 1e6 * tiff.lsm_metadata[f"VoxelSize{dim.upper()}"] for dim in "zyx"}
        return {dim: Axis.stated(dim, size, "µm") for dim, size in sizes.items()}

    steps = {dim: r[1] / r[0] for dim, r in zip("xy", style.resolution or (), strict=False)}
    unit = _RESOLUTION_UNITS.get(style.resolution_unit)
    units, origins = dict.fromkeys("xy", unit), {}
    if style.kind == "imagej":
        if "unit" in notes:  # ImageJ leaves out a spacing of 1
            steps["z"] = 1.0
            units = {dim: str(notes.get(f"{dim}unit", notes["unit"])) for dim in "zyx"}
        keys = {"z": "spacing", "t": "finterval"}
        steps |= {dim: number(notes[key], key, where) for dim, key in keys.items() if key in notes}
        origins = {dim: -number(notes.get(f"{dim}origin", 0), "origin", where) for dim in "zyx"}
        units["t"] = str(notes.get("tunit", "s"))
    elif isinstance(notes.get("spacing"), int | float):
        steps["z"] = float(notes["spacing"])
        units = dict.fromkeys("zyx", str(notes["unit"])) if "unit" in notes else units
    elif unit == "inch":  # dots per inch are a printing default, not a voxel size
        return {}
    if not units["x"] and set(steps.values()) == {1} and not any(origins.values()):
        return {}  # what writers put when they were told nothing
    return {
        dim: Axis.stated(dim, step, units.get(dim), origins.get(dim, 0) * step)
        for dim, step in steps.items()
    }


def _style(contents: Contents, index: int, raster: gdal.Raster, is_map: bool) -> TiffStyle:
    series = contents.series[index]
    key, tiff = series.keyframe, series.parent
    ratios = [key.tags.valueof(name) for name in ("XResolution", "YResolution")]
    sound = all(isinstance(ratio, tuple) and len(ratio) == 2 and all(ratio) for ratio in ratios)
    notes: dict[str, Any] = {}
    if series.kind == "ome" and ome_xml.image_count(tiff.ome_metadata) != contents.images:
        raise InputError(
            f"{tiff.filename} describes images that it lacks. Export the one you need."
        )
    if series.kind == "imagej":
        notes = dict(tiff.imagej_metadata)
    elif series.kind == "shaped":
        notes = dict(tiff.shaped_metadata[tiff.series.index(series)])
    elif key.description and not (tiff.is_ome or tiff.is_imagej or tiff.is_shaped):
        notes = {"description": key.description}
    decoded_to_rgb = key.photometric == PHOTOMETRIC.YCBCR and key.compression in (6, 7)
    photometric = PHOTOMETRIC.RGB if decoded_to_rgb else key.photometric
    kept = [key.tags[code] for code in _KEPT_TAGS if code in key.tags]
    stated = [tag.value.encode() if isinstance(tag.value, str) else tag.value for tag in kept]
    return TiffStyle(
        kind=series.kind if series.kind in ("ome", "imagej") else "plain",
        bands=_places(series).get("S"),
        planar=key.axes.startswith("S"),
        photometric=photometric if photometric in (0, 2, 5) else PHOTOMETRIC.MINISBLACK,
        compressed=key.compression != COMPRESSION.NONE,
        tiled=key.is_tiled,
        resolution=tuple(ratios) if sound else None,
        resolution_unit=key.resolutionunit,
        notes=notes,
        xml=(tiff.ome_metadata, index) if series.kind == "ome" else None,
        tags=[(t.code, t.dtype, t.count, v, True) for t, v in zip(kept, stated, strict=True)],
        raster=raster,
        is_map=is_map,
    )
