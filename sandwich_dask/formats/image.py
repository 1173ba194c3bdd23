"""A source that is one evenly spaced image: a scan, a stack, a raster or a map of density."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from sandwich_dask.errors import InputError
from sandwich_dask.formats.cf.packing import result_attrs, unpack
from sandwich_dask.formats.common import axes as geometry
from sandwich_dask.formats.common.axes import Axis
from sandwich_dask.formats.common.base import LazyArray, Output, Source, Variable
from sandwich_dask.formats.common.reading import FileArray, Region, lazily
from sandwich_dask.formats.common.tree import Node, unnamed_dims
from sandwich_dask.formats.common.units import MILLIMETER
from sandwich_dask.formats.common.views import crop, region_slices
from sandwich_dask.formats.single import SingleSource
from sandwich_dask.formats.zarr.write import ZarrWriter
from sandwich_dask.storage.location import Location

_TILE = 512


@dataclass(frozen=True)
class Alpha:
    """The band along ``s`` that says how opaque each pixel is. It is copied, never smoothed."""

    band: int
    multiplied_by: float | None = None  # its value where opaque, if the colours are premultiplied


@dataclass(frozen=True, eq=False)
class _Colours(FileArray):
    """The bands other than alpha, with NaN where they are wholly transparent."""

    bands: LazyArray
    axis: int
    alpha: Alpha

    def read(self, region: Region) -> NDArray[Any]:
        def stored(start: int, stop: int) -> NDArray[Any]:
            return self.bands[(*region[: self.axis], slice(start, stop), *region[self.axis + 1 :])]

        wanted = np.arange(region[self.axis].start, region[self.axis].stop)
        wanted += wanted >= self.alpha.band
        colours = stored(wanted[0], wanted[-1] + 1).take(wanted - wanted[0], self.axis)
        opacity = stored(self.alpha.band, self.alpha.band + 1).astype(self.dtype)
        opacity[opacity == 0] = np.nan
        return np.asarray(colours / (opacity / (self.alpha.multiplied_by or opacity)))


@dataclass(frozen=True)
class Image:
    format: str
    where: str
    data: LazyArray  # the whole, in physical units, with any alpha band
    axes: tuple[Axis, ...]
    _: KW_ONLY
    name: str = ""  # where a file holds several
    affine: NDArray[np.float64] | None = None  # a scan's, to millimetres
    on_map: bool = False  # the origins are coordinates, and not merely where a stage stood
    spare: tuple[Axis, ...] = ()  # whose step the file states, though it lacks them
    alpha: Alpha | None = None
    no_data: float | None = None
    missing: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    notes: Mapping[str, str] = field(default_factory=dict)
    refusal: str = ""  # why it can serve only as a mask
    companions: tuple[Location, ...] = ()  # other files that are read with it
    attrs: Mapping[str, Any] = field(default_factory=dict)  # for a Zarr target
    stored: Node | None = None  # the Zarr array that it is, whose layout a Zarr target keeps
    zarr_format: int = 3
    region: Region | None = None
    is_renamed: bool = False

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def part(self) -> Region:
        """The cells that the result covers."""
        return self.region or tuple(slice(0, size) for size in self.data.shape)

    @property
    def result_axes(self) -> tuple[Axis, ...]:
        return tuple(a.from_cell(part.start) for a, part in zip(self.axes, self.part, strict=True))

    @cached_property
    def variable(self) -> Variable:
        data, region, missing, no_data = self.data, self.region, self.missing, self.no_data
        if self.alpha:
            k = self.dims.index("s")
            shape = (*data.shape[:k], data.shape[k] - 1, *data.shape[k + 1 :])
            dtype, chunks = np.result_type(data.dtype, "f4"), tuple(map(min, data.chunks, shape))
            data = _Colours(self.where, shape, dtype, chunks, data, k, self.alpha)
            region = region and (*region[:k], slice(0, shape[k]), *region[k + 1 :])
            missing, no_data = (*missing, "an alpha of 0"), no_data or 0
        axes = [axis if self.on_map else replace(axis, origin=0) for axis in self.axes]
        return geometry.variable_on(
            *(self.name, data, axes, region, None if self.affine is None else MILLIMETER),
            affine=self.affine,
            on_map=self.on_map,
            missing=missing,
            no_data=no_data,
            left_out=self.left_out,
            notes={dim: note for dim, note in self.notes.items() if dim in ("", *self.dims)},
        )

    def fields(self) -> list[str]:
        return [self.name]

    def variables(self, names: Sequence[str], dims: Sequence[str]) -> list[Variable]:
        if names and not self.name:
            raise InputError(
                f"{self.where} is a single array, with no variable {names[0]!r}. Leave out --var."
            )
        if self.refusal:
            raise InputError(self.refusal)
        return [self.variable]

    def renamed(self, names: Sequence[str]) -> Self:
        axes = geometry.renamed(self.axes, names, self.where, self.spare)
        if axes == self.axes:
            return self
        alpha = self.alpha if self.alpha and axes[self.dims.index("s")].name == "s" else None
        return replace(self, axes=axes, alpha=alpha, is_renamed=True)

    def cropped(self, region: Mapping[Any, slice]) -> Self:
        slices = region_slices(region, self.dims, self.data.shape)
        if self.alpha and slices[self.dims.index("s")] != self.part[self.dims.index("s")]:
            raise InputError(f"region cuts 's', but one band of {self.where} is alpha. Keep all.")
        return self if slices == self.part else replace(self, region=slices)

    def whole_result(self, output: Output) -> da.Array:
        """``output`` with the alpha band put back."""
        if not self.alpha:
            return output.data
        k, band, data = self.dims.index("s"), self.alpha.band, output.data
        source = crop(self.data, (*self.part[:k], slice(band, band + 1), *self.part[k + 1 :]))
        opacity = lazily(source, list(map(min, map(int, data.chunksize), source.shape)))
        if opacity.dtype.kind == "f":
            opacity = da.nan_to_num(opacity)
        if data.dtype.kind != "f":
            opacity = da.minimum(opacity.astype(float), np.iinfo(data.dtype).max)
        before, after = ((slice(None),) * k + (s,) for s in (slice(band), slice(band, None)))
        parts = [data[before], opacity.astype(data.dtype), data[after]]
        joined: da.Array = da.concatenate([part for part in parts if part.size], k).rechunk({k: -1})
        return joined

    @property
    def tile(self) -> tuple[int, ...]:
        """Chunks for a Zarr target, which divide the pieces that the image is read in."""
        data = self.variable.data
        return tuple(
            1 if axis.role == "channel" else min(size, _TILE) if piece >= size else piece
            for axis, size, piece in zip(self.axes, data.shape, data.chunks, strict=True)
        )

    def kept_attrs(self) -> dict[str, Any]:
        """What neither Zarr nor OME-Zarr has words for."""
        kept = {"affine": self.variable.affine, "alpha_band": self.alpha and self.alpha.band}
        attrs = {key: value for key, value in self.attrs.items() if key not in kept}
        return attrs | {key: value for key, value in kept.items() if value is not None}

    def write_zarr(self, outputs: Sequence[Output], writer: ZarrWriter) -> None:
        (output,) = outputs
        attrs = self.kept_attrs() | geometry.describe(self.result_axes)
        attrs = result_attrs(attrs | ({"on_map": True} if self.on_map else {}), output)
        node = self.stored or Node(self.data, None, {}, self.tile)
        data = self.whole_result(output)
        writer.array("", replace(node, data=data, dims=self.dims, attrs=attrs, is_result=True))


def stored_image(node: Node, where: str) -> Image:
    """An image that ``Image.write_zarr`` wrote, with its axes as they were."""
    dims, attrs = node.dims or unnamed_dims(node.data.ndim), node.attrs
    affine, band = attrs.get("affine"), attrs.get("alpha_band")
    if affine is not None:
        affine = np.array([geometry.number(v, "affine", where) for v in np.ravel(affine)])
        if affine.size != 16:
            raise InputError(f"affine of {where} has {affine.size} numbers. Make it 4 by 4.")
    return Image(
        *("Zarr", where, unpack(node.data, attrs, where), geometry.described(dims, attrs, where)),
        affine=None if affine is None else affine.reshape(4, 4),
        on_map=bool(attrs.get("on_map")),
        alpha=Alpha(band) if isinstance(band, int) and "s" in dims else None,
        attrs=attrs,
        stored=node,
        zarr_format=node.like.metadata.zarr_format,
    )


def image_of(source: Any, name: str) -> Image | None:
    """The variable ``name`` as an image, to write in another format; None if it is a dataset's."""
    if isinstance(source, Image) or hasattr(source, "image"):
        return source if isinstance(source, Image) else source.image(name)
    if not isinstance(source, SingleSource):
        return None
    whole = source.variable.whole or source.variable
    axes = tuple(map(Axis.stated, whole.dims))
    return Image(source.format, source.where, whole.data, axes, region=source.variable.region)


def image_from(variable: Variable, source: Source) -> Image:
    """A dataset's variable, alone. Up to three axes with no names are z, y and x."""
    whole, axes = variable.whole or variable, []
    is_bare = whole.dims == unnamed_dims(len(whole.dims)) and len(whole.dims) <= 3
    for k, dim in enumerate(whole.dims):
        name, x = "zyx"[k - len(whole.dims)] if is_bare else dim, whole.coords.get(dim, ())
        steps = np.diff(x) if len(x) > 1 else np.zeros(1)
        if steps.dtype.kind not in "iuf" or np.ptp(steps) > 1e-3 * abs(steps.mean()):
            raise InputError(
                f"{dim!r} of {source.where} is not evenly spaced, as an image's axes are. "
                "End the target's name in .zarr, without .ome, or in .nc."
            )
        axes.append(Axis.stated(name, steps.mean(), whole.units.get(dim), next(iter(x), 0)))
    return Image(
        *(source.format, source.where, whole.data, tuple(axes)),
        name=variable.name,
        no_data=variable.no_data,
        missing=variable.missing,
        region=variable.region,
    )
