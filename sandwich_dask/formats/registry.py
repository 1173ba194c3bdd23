"""The table of formats, and what a job asks of it: open a source, check and write a target."""

import pkgutil
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.abc.store import Store

from sandwich_dask.errors import InputError
from sandwich_dask.formats import masks
from sandwich_dask.formats.common.base import Compute, Output, Source, StoreBlocks, Variable
from sandwich_dask.formats.common.detect import GZIP, HDF5, first_bytes
from sandwich_dask.formats.common.reading import blaming, require
from sandwich_dask.formats.ome import export as ome_export
from sandwich_dask.formats.ome.image import OmeZarrSource, is_ome, open_ome_zarr
from sandwich_dask.formats.single import bare_array
from sandwich_dask.formats.zarr import zipped
from sandwich_dask.formats.zarr.read import open_root, read_node, read_tree
from sandwich_dask.formats.zarr.write import ZarrWriter
from sandwich_dask.storage.location import Location


@dataclass(frozen=True)
class Format:
    """A kind of file. By default, only a source of that kind can become one, and writes it."""

    name: str
    endings: tuple[str, ...]
    signature: bytes  # a pattern for its first bytes
    opener: str  # the function from a Location to a Source; by name, as start-up counts
    needs: tuple[str, ...] = ()  # the extra that installs its libraries, and then their modules
    accepts: Callable[[Source], bool] = lambda source: False  # other sources that can become one
    check: Callable[..., None] = lambda source, name, dtype: source.check_file(name, dtype)
    write: Callable[..., None] = lambda source, *arguments: source.write_file(*arguments)
    confirm: Callable[[Location], object] = lambda location: True  # if the signature is too weak


def _holds_variables(source: Source) -> bool:
    return hasattr(source, "result")


def _open_netcdf(location: Location) -> Source:
    from sandwich_dask.formats.cf.dataset import DatasetSource
    from sandwich_dask.formats.netcdf.read import read_netcdf

    return DatasetSource("NetCDF", str(location), read_netcdf(location))


def _open_zipped(location: Location) -> Source:
    return _open_zarr(zipped.open_zipped(location), str(location))


def _write_zipped(source: Source, outputs: Sequence[Output], path: Path, compute: Compute) -> None:
    zipped.write_zipped(partial(write_zarr, source, outputs, name=path.name), path, compute)


def _check_store(source: Source, name: str, dtype: np.dtype[Any]) -> None:
    if _becomes_ome(source, name):
        ome_export.require_image(source)


FORMATS = (
    Format(
        "NetCDF",
        (".nc", ".nc4", ".nc3", ".cdf", ".netcdf"),
        rb"CDF[\x01\x02\x05]|" + HDF5,
        "registry:_open_netcdf",
        ("netcdf", "netCDF4"),
        accepts=_holds_variables,
    ),
    Format(
        "TIFF",
        (".tif", ".tiff", ".btf", ".tf8"),
        rb"II[*+]\0|MM\0[*+]",
        "tiff.source:open_tiff",
        ("tiff", "tifffile"),
    ),
    Format(
        "zipped Zarr",
        (".zip", ".ozx"),
        rb"PK\x03\x04",
        "registry:_open_zipped",
        accepts=lambda source: True,
        check=_check_store,
        write=_write_zipped,
        confirm=lambda location: zipped.store_folder(location) is not None,
    ),
    Format(
        "NIfTI",
        (".nii", ".nii.gz"),
        rb".{344}n\+1\0|.{4}n\+2\0",
        "nifti:open_nifti",
        ("nifti", "nibabel", "indexed_gzip"),
    ),
)
_NOT_WRITTEN = (
    *(".h5", ".hdf5", ".hdf", ".npy", ".npz", ".mat", ".csv", ".png", ".jpg", ".jpeg"),
    *(".mrc", ".nrrd", ".mgz", ".img", ".hdr", ".dcm", ".grib", ".grib2", ".n5", ".gz"),
)


def _by_name(name: str) -> Format | None:
    """The kind of file that ``name`` stands for; None for a Zarr store."""
    return next((kind for kind in FORMATS if name.lower().endswith(kind.endings)), None)


def _by_content(location: Location) -> Format | None:
    head, kinds = first_bytes(location, 1024), list(FORMATS)
    if head.startswith(GZIP):
        head = first_bytes(location, 1024, inflate=True)
        kinds = [kind for kind in kinds if kind.endings[-1].endswith(".gz")]
    return next((kind for kind in kinds if re.match(kind.signature, head, re.DOTALL)), None)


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
    if kind := _by_content(location):
        require(kind.name, *kind.needs)
        source: Source = pkgutil.resolve_name(f"{__package__}.{kind.opener}")(location)
        return source
    if kind := _by_name(location.name):
        raise InputError(
            f"{location} does not begin as a {kind.name} file does. It may be empty, truncated or "
            "misnamed; copy or export it again."
        )
    raise InputError(
        f"{location} is in no format that is read here. Give a Zarr store (its folder), "
        f"or a file in one of these formats: {', '.join(kind.name for kind in FORMATS)}."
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
    return "file" if _checked(source, target.name, np.dtype(dtype or np.float32)) else "zarr"


def _checked(source: Source, name: str, dtype: np.dtype[Any]) -> Format | None:
    able = [kind for kind in FORMATS if kind.name == source.format or kind.accepts(source)]
    if (kind := _by_name(name)) in able and kind:
        require(kind.name, *kind.needs)
        kind.check(source, name, dtype)
    elif kind or name.lower().endswith(_NOT_WRITTEN):
        raise InputError(
            f"{source.where} ({source.format}) cannot be written as {name}. "
            f"End the target's name in {' or '.join(['.zarr', *(k.endings[0] for k in able)])}."
        )
    else:
        _check_store(source, name, dtype)
    return kind


def _becomes_ome(source: Source, name: str) -> bool:
    named = name.lower().removesuffix(".zip").endswith((".ome.zarr", ".ozx"))
    return named and not isinstance(source, OmeZarrSource)


def sibling_needed(source: Source, target: Location) -> bool:
    """Whether ``target`` holds one array or image, so that each output needs its own target."""
    return not _holds_variables(source)


def is_result(location: Location) -> bool:
    """Whether ``location`` holds an array store, or a file of the format that its name says."""
    try:
        with blaming(location):
            if kind := _by_name(location.name):
                return _by_content(location) is kind and bool(kind.confirm(location))
            return open_root(location.zarr_store(), "", consolidated=True) is not None
    except InputError:
        return False


def write_zarr(
    source: Source, outputs: Sequence[Output], store: Store, blocks: StoreBlocks, name: str = ""
) -> None:
    """Write the result into ``store`` now, filling each large array through ``blocks``.

    ``name`` is the target's, since a scan or a stack becomes OME-Zarr under ``*.ome.zarr``.
    ``store`` must list and give back the metadata written to it, which is consolidated last.
    """
    if _becomes_ome(source, name):
        ome_export.write_image(source, outputs[0], ZarrWriter(store, blocks, 3))
    else:
        source.write_zarr(outputs, ZarrWriter(store, blocks, source.zarr_format))


def write_file(source: Source, outputs: Sequence[Output], path: Path, compute: Compute) -> None:
    """Write the result to ``path`` now, piece by piece, in the format that its name says."""
    (kind,) = {_checked(source, path.name, output.data.dtype) for output in outputs}
    assert kind is not None
    kind.write(source, outputs, path, compute)
