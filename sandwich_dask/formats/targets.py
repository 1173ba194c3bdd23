"""Checking that a result can take the form that its target names, and writing it."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike
from zarr.abc.store import Store

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.base import Compute, Output, Source, StoreBlocks
from sandwich_dask.formats.common.reading import blaming
from sandwich_dask.formats.image import image_from
from sandwich_dask.formats.ome import export as ome_export
from sandwich_dask.formats.ome.image import OmeZarrSource
from sandwich_dask.formats.registry import FORMATS, Format, by_content, by_name, holds_variables
from sandwich_dask.formats.zarr import zipped
from sandwich_dask.formats.zarr.read import open_root
from sandwich_dask.formats.zarr.write import ZarrWriter
from sandwich_dask.models.inputs.arguments import as_tuple
from sandwich_dask.storage.location import Location

# Formats are too many to list. Most have an ending of two or three letters, as a store seldom has.
_FILE_ENDINGS = (
    r"[a-z][a-z\d]{1,2}|\d[a-z]{1,2}|(hdf|grib|grb|nitf)\d?|jpeg|webp|avif|hei[cf]|fits|nrrd|nhdr|"
    r"dicom|minc|ndpi|mrxs|qptiff|g(eo)?tiff?|gpkg|envi|brik|head|(geo)?json|html|xlsx|"
    r"yaml|toml|pickle|parquet|feather|arrow|h5ad|hspy|zstd|nifti|sqlite"
)
_STORE_ENDINGS = r"zr|out|tmp|new|old|bak|dir|fit|[a-gi-mo-z]\d\d?"


def for_target(source: Source, target: Location, var: Any) -> Source:
    """``source``, or its one dataset if that is in HDF5 and ``target`` is a format of images."""
    kind = by_name(target.name)
    wants_image = _becomes_ome(source, target.name) or (kind and kind.name in ("TIFF", "MRC"))
    if source.format != "HDF5" or not wants_image:
        return source
    variable, *others = source.variables([*map(str, as_tuple(var))], ())
    if others:
        raise InputError(f"{target.name} holds one image. Choose one dataset with --var.")
    return image_from(variable, source)


def target_kind(
    source: Source, target: Location, dtype: DTypeLike | None = None
) -> Literal["zarr", "file"]:
    """Whether ``write_zarr`` or ``write_file`` writes ``target``; an error if neither can.

    Give the ``dtype`` that the user asked for, so that it too is refused before any data is read.
    """
    return "file" if _checked(source, target.name, np.dtype(dtype or np.float32)) else "zarr"


def _checked(source: Source, name: str, dtype: np.dtype[Any]) -> Format | None:
    able = [kind for kind in FORMATS if kind.name == source.format or kind.accepts(source)]
    if (kind := by_name(name)) in able and kind:
        kind.call(kind.check, source, name, dtype)
    elif kind or _names_a_file(name):
        raise InputError(
            f"{source.where} ({source.format}) cannot be written as {name}. "
            f"End the target's name in {' or '.join(['.zarr', *(k.endings[0] for k in able)])}."
        )
    else:
        _check_store(source, name, dtype)
    return kind


def _names_a_file(name: str) -> bool:
    stem, _, ending = name.lower().rpartition(".")
    return bool(stem and re.fullmatch(f"(?!({_STORE_ENDINGS})$)({_FILE_ENDINGS})", ending))


def _becomes_ome(source: Source, name: str) -> bool:
    named = name.lower().removesuffix(".zip").endswith((".ome.zarr", ".ozx"))
    return named and not isinstance(source, OmeZarrSource)


def sibling_needed(source: Source, target: Location) -> bool:
    """Whether ``target`` holds one array or image, so that each output needs its own target."""
    return not holds_variables(source)


def is_result(location: Location) -> bool:
    """Whether ``location`` holds an array store, or a file of the format that its name says."""
    try:
        with blaming(location):
            if kind := by_name(location.name):
                return by_content(location) is kind and bool(kind.confirm(location))
            is_there = location.exists()
            return is_there and open_root(location.zarr_store(), "", consolidated=True) is not None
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
    kind = by_name(path.name)
    assert kind is not None
    kind.call(kind.write, source, outputs, path, compute)


def _check_own(source: Any, name: str, dtype: np.dtype[Any]) -> None:
    source.check_file(name, dtype)


def _write_own(source: Any, outputs: Sequence[Output], path: Path, compute: Compute) -> None:
    source.write_file(outputs, path, compute)


def _check_store(source: Source, name: str, dtype: np.dtype[Any]) -> None:
    if _becomes_ome(source, name):
        ome_export.require_image(source)


def _write_zipped(source: Source, outputs: Sequence[Output], path: Path, compute: Compute) -> None:
    zipped.write_zipped(partial(write_zarr, source, outputs, name=path.name), path, compute)
