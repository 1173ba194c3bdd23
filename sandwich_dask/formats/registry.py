"""The table of formats, and what a job asks of it: open a source, check and write a target."""

import pkgutil
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, cast

import dask.array as da
import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.abc.store import Store

from sandwich_dask.errors import InputError
from sandwich_dask.formats import masks
from sandwich_dask.formats.common.base import Compute, Output, Source, StoreBlocks, Variable
from sandwich_dask.formats.common.detect import GZIP, HDF5, first_bytes, inflating
from sandwich_dask.formats.common.reading import blaming, require
from sandwich_dask.formats.common.tree import RECORD, unnamed_dims
from sandwich_dask.formats.common.views import checked_names, crop, region_slices
from sandwich_dask.formats.image import Image, image_from, image_of, stored_image
from sandwich_dask.formats.ome import export as ome_export
from sandwich_dask.formats.ome.image import OmeZarrSource, open_ome_zarr
from sandwich_dask.formats.ome.metadata import is_ome
from sandwich_dask.formats.single import SingleSource, bare_array
from sandwich_dask.formats.zarr import zipped
from sandwich_dask.formats.zarr.read import open_root, read_node, read_tree
from sandwich_dask.formats.zarr.write import ZarrWriter
from sandwich_dask.models.inputs.arguments import as_tuple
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
    check: str = "registry:_check_own"  # (source, name, dtype): refuses what it cannot hold
    write: str = "registry:_write_own"  # (source, outputs, path, compute)
    join: str = ""  # (locations, where) -> Source, if several files can be one source
    confirm: Callable[[Location], object] = lambda location: True  # if the signature is too weak

    def call(self, function: str, *arguments: Any) -> Any:
        require(self.name, *self.needs)
        return pkgutil.resolve_name(f"{__package__}.{function}")(*arguments)


def _check_own(source: Any, name: str, dtype: np.dtype[Any]) -> None:
    source.check_file(name, dtype)


def _write_own(source: Any, outputs: Sequence[Output], path: Path, compute: Compute) -> None:
    source.write_file(outputs, path, compute)


def _is_upright_image(source: Source) -> bool:
    """Whether it is one image, and needs no affine to say where it lies."""
    if _holds_variables(source) or len(names := source.fields()) != 1:
        return False
    return (image := image_of(source, names[0])) is not None and image.affine is None


def _holds_variables(source: Source) -> bool:
    return hasattr(source, "result")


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
        rb"CDF[\x01\x02\x05]|(.{512}|.{1024}|.{2048}|.{4096})?" + HDF5,
        "cf.opening:open_netcdf",
        ("netcdf", "netCDF4"),
        join="cf.opening:open_series",
        accepts=_holds_variables,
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
        "registry:_open_zipped",
        accepts=lambda source: True,
        check="registry:_check_store",
        write="registry:_write_zipped",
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
_NIFTI = next(kind for kind in FORMATS if kind.name == "NIfTI")
# Formats are too many to list. Most have an ending of two or three letters, as a store seldom has.
_FILE_ENDINGS = (
    r"[a-z][a-z\d]{1,2}|\d[a-z]{1,2}|(hdf|grib|grb|nitf)\d?|jpeg|webp|avif|hei[cf]|fits|nrrd|nhdr|"
    r"dicom|minc|ndpi|mrxs|qptiff|g(eo)?tiff?|gpkg|envi|brik|head|(geo)?json|html|xlsx|"
    r"yaml|toml|pickle|parquet|feather|arrow|h5ad|hspy|zstd|nifti|sqlite"
)
_STORE_ENDINGS = r"zr|out|tmp|new|old|bak|dir|fit|[a-gi-mo-z]\d\d?"


def _names_a_file(name: str) -> bool:
    stem, _, ending = name.lower().rpartition(".")
    return bool(stem and re.fullmatch(f"(?!({_STORE_ENDINGS})$)({_FILE_ENDINGS})", ending))


def _by_name(name: str) -> Format | None:
    """The kind of file that ``name`` stands for; None for a Zarr store."""
    return next((kind for kind in FORMATS if name.lower().endswith(kind.endings)), None)


def _by_content(location: Location) -> Format | None:
    head, kinds = first_bytes(location, 4096 + len(HDF5)), list(FORMATS)
    if head.startswith(GZIP):
        with inflating(location) as file:
            head = file.read(1024)
        kinds = [kind for kind in kinds if kind.endings[-1].endswith(".gz")]
    return next((kind for kind in kinds if re.match(kind.signature, head, re.DOTALL)), None)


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


def for_target(source: Source, target: Location, var: Any) -> Source:
    """``source``, or its one dataset if that is in HDF5 and ``target`` is a format of images."""
    kind = _by_name(target.name)
    wants_image = _becomes_ome(source, target.name) or (kind and kind.name in ("TIFF", "MRC"))
    if source.format != "HDF5" or not wants_image:
        return source
    variable, *others = source.variables([*map(str, as_tuple(var))], ())
    if others:
        raise InputError(f"{target.name} holds one image. Choose one dataset with --var.")
    return image_from(variable, source)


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
    joinable = {file: named for file in files if (named := _by_name(file.name)) and named.join}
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
    if kind := _by_content(location):
        return kind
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
        node = read_node(root, where)
        is_ours = RECORD in node.attrs and "spacing_units" in node.attrs
        return stored_image(node, where) if is_ours else bare_array(node, where)
    if is_ome(root.attrs):
        return open_ome_zarr(root, where)
    from sandwich_dask.formats.cf.dataset import DatasetSource

    return DatasetSource("Zarr", where, read_tree(root, where))


def open_mask(location: Location, variable: Variable, is_renamed: bool = False) -> da.Array:
    """The mask or weights at ``location``, lazy, and shaped to broadcast against ``variable``."""
    mask = masks.choose(open_source(location), variable, str(location))
    return masks.align(mask, variable, str(location), is_renamed)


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
        kind.call(kind.check, source, name, dtype)
    elif kind or _names_a_file(name):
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
    kind = _by_name(path.name)
    assert kind is not None
    kind.call(kind.write, source, outputs, path, compute)
