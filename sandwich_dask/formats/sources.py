"""Opening a source or a mask, in whichever format it is."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import dask.array as da
import zarr

from sandwich_dask.errors import InputError
from sandwich_dask.formats import masks
from sandwich_dask.formats.common.base import Source, Variable
from sandwich_dask.formats.common.detect import inflating
from sandwich_dask.formats.common.reading import blaming
from sandwich_dask.formats.common.tree import RECORD, unnamed_dims
from sandwich_dask.formats.common.views import checked_names, crop, region_slices
from sandwich_dask.formats.image import stored_image
from sandwich_dask.formats.ome.image import open_ome_zarr
from sandwich_dask.formats.ome.metadata import is_ome
from sandwich_dask.formats.registry import FORMATS, Format, by_content, by_name
from sandwich_dask.formats.single import SingleSource, bare_array
from sandwich_dask.formats.zarr import zipped
from sandwich_dask.formats.zarr.read import open_root, read_node, read_tree
from sandwich_dask.storage.location import Location

_NIFTI = next(kind for kind in FORMATS if kind.name == "NIfTI")


def open_source(
    location: Location,
    axes: Sequence[str] | None = None,
    region: Mapping[Any, slice] | None = None,
) -> Source:
    """Open ``location`` as the format that its content shows. Reads metadata alone.

    ``axes`` are names in the place of its own, and ``region`` is the part to take, by those.
    """
    with blaming(location):
        source: Any = _open(location)
    if isinstance(source, SingleSource):
        return _part_of_array(source, axes, region) if axes or region else source
    source = source.renamed(axes) if axes else source
    return cast("Source", source.cropped(region) if region else source)


def open_mask(location: Location, variable: Variable, is_renamed: bool = False) -> da.Array:
    """The mask or weights at ``location``, lazy, and shaped to broadcast against ``variable``."""
    mask = masks.choose(open_source(location), variable, str(location))
    return masks.align(mask, variable, str(location), is_renamed)


def _open(location: Location) -> Any:
    where = str(location)
    if files := location.matches():
        return _join(files, where)
    if location.is_file():
        if pair := _scan_pair(location):
            return _NIFTI.call("nifti:open_pair", location, *pair)
        kind = _kind_of(location)
        return kind.call(kind.open, location)
    if not location.exists():
        raise InputError(f"{where} does not exist. Check the path.")
    root = open_root(location.zarr_store(), where, consolidated=location.local is None)
    if root is not None:
        return _open_zarr(root, where)
    files = location.files()
    joinable = {file: named for file in files if (named := by_name(file.name)) and named.join}
    if len(set(joinable.values())) == 1:
        return _join(list(joinable), where)
    raise InputError(
        f"{where} is a folder but no Zarr store: it has no zarr.json, .zarray or .zgroup. Give the "
        "store's own folder, a file, or a folder or glob of TIFF planes or NetCDF files."
    )


def _scan_pair(location: Location) -> tuple[Location, Location] | None:
    """The header and the voxels, if ``location`` is one half of a scan."""
    if not (named := re.fullmatch(r"(.+\.)(hdr|img|HDR|IMG)(\.gz)?", location.name)):
        return None

    def beside(ending: str) -> Location | None:
        name = named[1] + (ending if named[2].islower() else ending.upper())
        options = (location.with_name(name + end) for end in (named[3] or "", "", ".gz"))
        return next((each for each in options if each.is_file()), None)

    if (head := beside("hdr")) is None:
        return None
    with inflating(head) as file:
        start = file.read(348)
    if re.match(rb".{344}ni1\0|.{4}ni2\0", start, re.DOTALL):
        if (body := beside("img")) is None:
            raise InputError(f"{head} is a header, and its .img is not beside it. Put it there.")
        return head, body
    if start[:4] in (b"\x5c\1\0\0", b"\0\0\1\x5c") and start[344:] != b"n+1\0":
        raise InputError(
            f"{head} is Analyze 7.5, which does not say which side is left. Convert it to NIfTI, "
            "as with nibabel's nib-convert."
        )
    return None


def _join(files: Sequence[Location], where: str) -> Any:
    kind = _kind_of(files[0])
    if len(files) > 1 and not kind.join:
        raise InputError(
            f"{where} is {len(files)} {kind.name} files, which do not join into one array. "
            "To smooth each, give a folder as the target."
        )
    return kind.call(kind.join, files, where) if files[1:] else kind.call(kind.open, files[0])


def _part_of_array(
    source: SingleSource, axes: Sequence[str] | None, region: Mapping[Any, slice] | None
) -> Source:
    node: Any = source.node
    dims = node.dims or unnamed_dims(node.data.ndim)
    if axes:
        dims = checked_names(axes, dims, source.where)
        source = bare_array(node := replace(node, dims=dims), source.where)
    if not region:
        return source
    slices = region_slices(region, dims, node.data.shape)
    origin = {dim: part.start for dim, part in zip(dims, slices, strict=True)}
    node = replace(node, data=crop(node.data, slices), attrs={**node.attrs, "first_cell": origin})
    part = bare_array(node, source.where)
    return replace(part, variable=replace(part.variable, whole=source.variable, region=slices))


def _kind_of(location: Location) -> Format:
    if kind := by_content(location):
        return kind
    if kind := by_name(location.name):
        raise InputError(
            f"{location} does not begin as a {kind.name} file does. It may be empty, truncated or "
            "misnamed; copy or export it again."
        )
    raise InputError(
        f"{location} is in no format that is read here. Give a Zarr store (its folder), "
        f"or a file in one of these formats: {', '.join(kind.name for kind in FORMATS)}."
    )


def _open_zipped(location: Location) -> Source:
    return _open_zarr(zipped.open_zipped(location), str(location))


def _open_zarr(root: Any, where: str) -> Source:
    if isinstance(root, zarr.Array):
        node = read_node(root, where)
        is_ours = RECORD in node.attrs and "spacing_units" in node.attrs
        return stored_image(node, where) if is_ours else bare_array(node, where)
    if is_ome(root.attrs):
        return open_ome_zarr(root, where)
    from sandwich_dask.formats.cf.dataset import DatasetSource

    return DatasetSource("Zarr", where, read_tree(root, where))
