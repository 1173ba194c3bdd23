"""The table of formats, and telling a file's by its name or its content."""

import pkgutil
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sandwich_dask.formats.common.base import Source
from sandwich_dask.formats.common.detect import GZIP, HDF5, first_bytes, inflating
from sandwich_dask.formats.common.reading import require
from sandwich_dask.formats.image import Image, image_of
from sandwich_dask.formats.zarr import zipped
from sandwich_dask.storage.location import Location


@dataclass(frozen=True)
class Format:
    """A kind of file. Its functions are given as "module:function", since start-up counts."""

    name: str
    endings: tuple[str, ...]
    signature: bytes  # a pattern for its first bytes
    open: str  # (location) -> Source
    needs: tuple[str, ...] = ()  # the extra that installs its libraries, and then their modules
    accepts: Callable[[Source], bool] = lambda source: False  # other sources that can become one
    check: str = "targets:_check_own"  # (source, name, dtype): refuses what it cannot hold
    write: str = "targets:_write_own"  # (source, outputs, path, compute)
    join: str = ""  # (locations, where) -> Source, if several files can be one source
    confirm: Callable[[Location], object] = lambda location: True  # if the signature is too weak

    def call(self, function: str, *arguments: Any) -> Any:
        require(self.name, *self.needs)
        return pkgutil.resolve_name(f"{__package__}.{function}")(*arguments)


def _is_upright_image(source: Source) -> bool:
    """Whether it is one image, and needs no affine to say where it lies."""
    if holds_variables(source) or len(names := source.fields()) != 1:
        return False
    return (image := image_of(source, names[0])) is not None and image.affine is None


def holds_variables(source: Source) -> bool:
    return hasattr(source, "result")


FORMATS = (
    Format(
        "NetCDF",
        (".nc", ".nc4", ".nc3", ".cdf", ".netcdf"),
        rb"CDF[\x01\x02\x05]|(.{512}|.{1024}|.{2048}|.{4096})?" + HDF5,
        "cf.opening:open_netcdf",
        ("netcdf", "netCDF4"),
        join="cf.opening:open_series",
        accepts=holds_variables,
    ),
    Format(
        "TIFF",
        (".tif", ".tiff", ".btf", ".tf8"),
        rb"II[*+]\0|MM\0[*+]",
        "tiff.source:open_tiff",
        ("tiff", "tifffile"),
        accepts=lambda source: isinstance(source, Image) and _is_upright_image(source),
        check="tiff.write:check_tiff",
        write="tiff.write:write_tiff",
        join="tiff.planes:open_planes",
    ),
    Format(
        "zipped Zarr",
        (".zip", ".ozx"),
        rb"PK\x03\x04",
        "sources:_open_zipped",
        accepts=lambda source: True,
        check="targets:_check_store",
        write="targets:_write_zipped",
        confirm=lambda location: zipped.store_folder(location) is not None,
    ),
    Format(
        "NIfTI",
        (".nii", ".nii.gz"),
        rb".{344}n\+1\0|.{4}n\+2\0",
        "nifti:open_nifti",
        ("nifti", "nibabel", "indexed_gzip"),
    ),
    Format(
        "MRC",
        (".mrc", ".mrcs", ".map", ".ccp4", ".rec", ".st", ".ali", ".mrc.gz", ".map.gz"),
        # Files from before 2000 lack the word, and are known by their mode and their order of axes.
        rb".{208}MAP|.{12}[\0-\6]\0{3}.{48}([\1-\3]\0{3}){3}",
        "mrc:open_mrc",
        ("mrc", "mrcfile"),
        accepts=_is_upright_image,
        check="mrc:check_mrc",
        write="mrc:write_mrc",
    ),
)


def by_name(name: str) -> Format | None:
    """The kind of file that ``name`` stands for; None for a Zarr store."""
    return next((kind for kind in FORMATS if name.lower().endswith(kind.endings)), None)


def by_content(location: Location) -> Format | None:
    head, kinds = first_bytes(location, 4096 + len(HDF5)), list(FORMATS)
    if head.startswith(GZIP):
        with inflating(location) as file:
            head = file.read(1024)
        kinds = [kind for kind in kinds if kind.endings[-1].endswith(".gz")]
    return next((kind for kind in kinds if re.match(kind.signature, head, re.DOTALL)), None)
