"""NIfTI 1 and 2 in one file, plain or gzipped."""

import gzip
import json
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from indexed_gzip import IndexedGzipFile, ZranError  # type: ignore[import-untyped]
from nibabel.nifti1 import Nifti1Extension, Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError
from numpy.typing import NDArray

from sandwich_dask.errors import InputError, SandwichError
from sandwich_dask.formats.cf.packing import unpack
from sandwich_dask.formats.common.base import Compute, Output, Variable
from sandwich_dask.formats.common.detect import GZIP, first_bytes
from sandwich_dask.formats.common.files import Placement, SharedFile, require_length
from sandwich_dask.formats.common.reading import FileArray, Region, computed, native, slab_shape
from sandwich_dask.formats.common.tree import RECORD
from sandwich_dask.formats.single import SingleSource, even_coords, image_node
from sandwich_dask.formats.zarr.write import as_json
from sandwich_dask.storage.location import Location

_DIMS = "xyztuvw"
_COMMENT, _CIFTI = 6, 32  # extension codes
_SEEK_POINTS = 1024  # at most; each holds 32 KiB


@dataclass(frozen=True, eq=False)
class Voxels(FileArray):
    """The stored voxels, x first. The file has x fastest, so ``layout`` is of the transpose."""

    location: Location
    layout: Placement
    inflated: SharedFile[IO[bytes]] | None

    def read(self, region: Region) -> NDArray[Any]:
        if self.inflated is None:
            with self.location.open() as file:
                return self.layout.read(file, region[::-1]).T
        with self.inflated.borrowed() as stream:
            return self.layout.read(stream, region[::-1]).T


def _open_indexed(location: Location, stack: ExitStack, *, size: int) -> IO[bytes]:
    """A gzip stream with seek points, from one pass that also verifies its checksum."""
    spacing = max(2**20, size // _SEEK_POINTS)
    file = stack.enter_context(location.open())
    stream = stack.enter_context(
        IndexedGzipFile(fileobj=file, spacing=spacing, readbuf_size=2**18, buffer_size=2**13)
    )
    try:
        stream.build_full_index()
    except ZranError as error:
        if isinstance(error.__cause__, SandwichError):  # from storage, under the library
            raise error.__cause__ from None
        raise OSError("the gzip stream is truncated or corrupt") from error
    return cast("IO[bytes]", stream)


@dataclass(frozen=True)
class NiftiSource(SingleSource):
    header: Any = field(kw_only=True)

    def check_file(self, name: str, dtype: np.dtype[Any]) -> None:
        try:
            self.header.copy().set_data_dtype(dtype)
        except HeaderDataError:
            raise InputError(
                f"NIfTI cannot hold {dtype}. Give another --dtype, such as float32."
            ) from None

    def write_file(self, outputs: Sequence[Output], path: Path, compute: Compute) -> None:
        (output,) = outputs
        header = self.header.copy()
        header.set_data_dtype(output.data.dtype)
        header.set_slope_inter(1, 0)
        header.set_data_offset(0)  # nibabel then puts the data right after the extensions
        if output.suffix:
            header["cal_min"] = header["cal_max"] = 0
            header.set_intent("none")
        record = json.dumps({RECORD: as_json(output.record)}).encode()
        opening = f'{{"{RECORD}":'.encode()
        header.extensions[:] = [e for e in header.extensions if not e.content.startswith(opening)]
        header.extensions.append(Nifti1Extension(_COMMENT, record))
        with ExitStack() as stack:
            file: Any = stack.enter_context(path.open("wb"))
            if path.name.lower().endswith(".gz"):
                # Floats barely shrink at higher levels. No time stamp, so equal jobs match.
                file = stack.enter_context(gzip.GzipFile("", "wb", 1, file, mtime=0))
            header.write_to(file)
            file.write(bytes(header.get_data_offset() - file.tell()))
            for _, block in computed(output.data.T, compute, (1,) * output.data.ndim):
                file.write(np.ascontiguousarray(block, header.get_data_dtype()).data)


def open_nifti(location: Location) -> NiftiSource:
    where, zipped = str(location), first_bytes(location, 2) == GZIP
    with location.open() as stored:
        file: Any = gzip.GzipFile(fileobj=stored) if zipped else stored
        kind = Nifti2Header if file.read(8)[4:] == b"n+2\0" else Nifti1Header
        file.seek(0)
        header: Any = kind.from_fileobj(file)
    shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
    if _CIFTI in header.extensions.get_codes():
        raise InputError(f"{where} is CIFTI, whose rows are not a grid. Give a NIfTI volume.")
    if dtype.kind not in "iuf":
        raise InputError(
            f"{where} holds {header.get_value_label('datatype')} voxels, not real numbers. "
            "Save each part or colour as a scan of its own."
        )
    offset = header.get_data_offset() or header.single_vox_offset
    layout = Placement.contiguous(offset, shape[::-1], dtype)
    size, inflated = layout.end(shape[::-1]), None
    if zipped:
        inflated = SharedFile(location, partial(_open_indexed, size=size))
    else:
        require_length(location, size)
    chunks = slab_shape(shape[::-1])[::-1]
    voxels = Voxels(where, shape, native(dtype), chunks, location, layout, inflated)
    slope, intercept = header.get_slope_inter()
    data = unpack(voxels, {"scale_factor": slope or 1, "add_offset": intercept or 0}, where)

    dims = tuple(_DIMS[: len(shape)])
    spacing = dict(zip(dims[:4], map(float, header.get_zooms()), strict=False))
    coords = even_coords(dims, shape, spacing)
    variable = Variable("", data, dims, coords, dims[:3], dims[4:], header.get_best_affine())
    node = image_node(variable, spacing, _units(header))
    return NiftiSource("NIfTI", where, variable, node, header=header)


def _units(header: Any) -> dict[str, str]:
    try:
        space, time = header.get_xyzt_units()
    except KeyError:  # a code that the standard lacks
        return {}
    units = {"x": space, "y": space, "z": space, "t": time}
    return {dim: unit for dim, unit in units.items() if unit != "unknown"}
