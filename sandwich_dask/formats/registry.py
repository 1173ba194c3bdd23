"""What a job asks of the formats: open a source, check a target, write a result.

Each format's library is imported when a file needs it, since start-up counts in a short job.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Protocol, cast

import dask.array as da
import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.abc.store import Store

from sandwich_dask.errors import InputError
from sandwich_dask.formats import masks
from sandwich_dask.formats.common.base import Compute, Output, Source, StoreBlocks, Variable
from sandwich_dask.formats.common.detect import SUFFIXES, format_of_content, format_of_name
from sandwich_dask.formats.common.reading import blaming, require
from sandwich_dask.formats.ome import export as ome_export
from sandwich_dask.formats.ome.image import OmeZarrSource, is_ome, open_ome_zarr
from sandwich_dask.formats.single import SingleSource, bare_array
from sandwich_dask.formats.zarr import zipped
from sandwich_dask.formats.zarr.read import open_root, read_node, read_tree
from sandwich_dask.formats.zarr.write import ZarrWriter
from sandwich_dask.storage.location import Location

__all__ = [
    "is_result",
    "open_mask",
    "open_source",
    "sibling_needed",
    "target_kind",
    "write_file",
    "write_zarr",
]


_NOT_WRITTEN = (
    *(".h5", ".hdf5", ".hdf", ".npy", ".npz", ".mat", ".csv", ".png", ".jpg", ".jpeg"),
    *(".mrc", ".nrrd", ".mgz", ".img", ".hdr", ".dcm", ".grib", ".grib2", ".n5", ".gz"),
)


class _Writable(Source, Protocol):
    """A source as the registry sees it. The last two methods serve its own file format."""

    @property
    def where(self) -> str: ...
    @property
    def zarr_format(self) -> int: ...
    def write_zarr(self, outputs: Sequence[Output], writer: ZarrWriter) -> None: ...
    def check_file(self, name: str, dtype: np.dtype[Any]) -> None: ...
    def write_file(self, outputs: Sequence[Output], path: Path, compute: Compute) -> None: ...


def open_source(location: Location) -> Source:
    """Open ``location`` as the format that its content shows. Reads metadata alone."""
    where, local = str(location), location.local
    with blaming(where):
        if location.is_file():
            return _open_file(location)
        root = open_root(location.zarr_store(), where, consolidated=local is None)
        if root is not None:
            return _open_zarr(root, where)
        if not location.exists():
            raise InputError(f"{where} does not exist. Check the path.")
    raise InputError(
        f"{where} is a folder but no Zarr store: it has no zarr.json, .zarray or .zgroup. "
        "Give the store's own folder, or a file."
    )


def _open_file(location: Location) -> Source:
    match format_of_content(location):
        case "NetCDF":
            require("NetCDF", "netcdf", "netCDF4")
            from sandwich_dask.formats.cf.dataset import DatasetSource
            from sandwich_dask.formats.netcdf.read import read_netcdf

            return DatasetSource("NetCDF", str(location), read_netcdf(location))
        case "NIfTI":
            require("NIfTI", "nifti", "nibabel", "indexed_gzip")
            from sandwich_dask.formats.nifti import open_nifti

            return open_nifti(location)
        case "TIFF":
            require("TIFF", "tiff", "tifffile")
            from sandwich_dask.formats.tiff.source import open_tiff

            return open_tiff(location)
        case "zipped Zarr":
            return _open_zarr(zipped.open_zipped(location), str(location))
    if named := format_of_name(location.name):
        raise InputError(
            f"{location} does not begin as a {named} file does. It may be empty, truncated or "
            "misnamed; copy or export it again."
        )
    raise InputError(
        f"{location} is in no format that is read here. "
        "Give a Zarr store (its folder), or a NetCDF, NIfTI (.nii) or TIFF file."
    )


def _open_zarr(root: Any, where: str) -> Source:
    if isinstance(root, zarr.Array):
        return bare_array(read_node(root, where), where)
    if is_ome(root.attrs):
        return open_ome_zarr(root, where)
    from sandwich_dask.formats.cf.dataset import DatasetSource

    return DatasetSource("Zarr", where, read_tree(root, where))


def open_mask(location: Location, variable: Variable) -> da.Array:
    """The mask or weights at ``location``, lazy, and shaped to broadcast against ``variable``."""
    mask = masks.choose(open_source(location), variable, str(location))
    return masks.align(mask, variable, str(location))


def target_kind(
    source: Source, target: Location, dtype: DTypeLike | None = None
) -> Literal["zarr", "file"]:
    """Whether ``write_zarr`` or ``write_file`` writes ``target``; an error if neither can.

    Give the ``dtype`` that the user asked for, so that it too is refused before any data is read.
    """
    _check_target(cast("_Writable", source), target.name, np.dtype(dtype or np.float32))
    return "file" if format_of_name(target.name) else "zarr"


def _check_target(source: _Writable, name: str, dtype: np.dtype[Any]) -> None:
    kind = format_of_name(name)
    own = "NetCDF" if _holds_variables(source) else source.format
    if kind not in (None, "zipped Zarr", own) or (not kind and name.lower().endswith(_NOT_WRITTEN)):
        endings = [".zarr", *(ends[0] for each, ends in SUFFIXES.items() if each == own)]
        raise InputError(
            f"{source.where} ({source.format}) cannot be written as {name}. "
            f"End the target's name in {' or '.join(endings)}."
        )
    if kind == own:
        if kind == "NetCDF":
            require("NetCDF", "netcdf", "netCDF4")
        source.check_file(name, dtype)
    elif _becomes_ome(source, name):
        if not isinstance(source, SingleSource):
            raise InputError(
                f"{source.where} is not one image, so cannot become OME-Zarr. "
                "End the target's name in .zarr, without .ome."
            )
        ome_export.require_image(source.variable, source.where)


def _holds_variables(source: Source) -> bool:
    return source.format in ("Zarr", "NetCDF") and not isinstance(source, SingleSource)


def _becomes_ome(source: Source, name: str) -> bool:
    named = name.lower().removesuffix(".zip").endswith((".ome.zarr", ".ozx"))
    return named and not isinstance(source, OmeZarrSource)


def sibling_needed(source: Source, target: Location) -> bool:
    """Whether ``target`` holds one array or image, so that each output needs its own target."""
    return not _holds_variables(source)


def is_result(location: Location) -> bool:
    """Whether ``location`` holds an array store, or a file of the format that its name says."""
    kind = format_of_name(location.name)
    try:
        with blaming(location):
            if kind is None:
                return open_root(location.zarr_store(), "", consolidated=True) is not None
            if format_of_content(location) != kind:
                return False
            return kind != "zipped Zarr" or zipped.store_folder(location) is not None
    except InputError:
        return False


def write_zarr(
    source: Source,
    outputs: Sequence[Output],
    store: Store,
    store_blocks: StoreBlocks,
    name: str = "",
) -> None:
    """Write the result into ``store`` now, filling each large array through ``store_blocks``.

    ``name`` is the target's, since a scan or a stack becomes OME-Zarr under ``*.ome.zarr``.
    ``store`` must list and give back the metadata written to it, which is consolidated last.
    """
    if isinstance(source, SingleSource) and _becomes_ome(source, name):
        (output,) = outputs
        ome_export.write_image(source.node, output, ZarrWriter(store, store_blocks, 3))
    else:
        writable = cast("_Writable", source)
        writable.write_zarr(outputs, ZarrWriter(store, store_blocks, writable.zarr_format))


def write_file(source: Source, outputs: Sequence[Output], path: Path, compute: Compute) -> None:
    """Write the result to ``path`` now, piece by piece, in the format that its name says."""
    writable = cast("_Writable", source)
    for output in outputs:
        _check_target(writable, path.name, output.data.dtype)
    if format_of_name(path.name) == "zipped Zarr":
        zipped.write_zipped(
            lambda store, blocks: write_zarr(source, outputs, store, blocks, path.name),
            path,
            compute,
        )
    else:
        writable.write_file(outputs, path, compute)
