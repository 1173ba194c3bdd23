"""NIfTI 1 and 2, plain or gzipped. A pair of .hdr and .img is read, and becomes one file."""

import io
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Extension, Nifti1Header, Nifti1PairHeader
from nibabel.nifti2 import Nifti2Header, Nifti2PairHeader
from nibabel.spatialimages import HeaderDataError

from sandwich_dask.errors import InputError
from sandwich_dask.formats.cf.packing import unpack
from sandwich_dask.formats.common.axes import Axis, number, renamed
from sandwich_dask.formats.common.base import Compute, Output
from sandwich_dask.formats.common.detect import inflating
from sandwich_dask.formats.common.files import creating, raw_array
from sandwich_dask.formats.common.reading import computed
from sandwich_dask.formats.common.tree import AXES, RECORD
from sandwich_dask.formats.common.views import reverse_axes
from sandwich_dask.formats.image import Image
from sandwich_dask.formats.zarr.write import as_json
from sandwich_dask.models.inputs.scans import DIMS, drop_statistic, label_refusal
from sandwich_dask.storage.location import Location

_COMMENT, _CIFTI = 6, 32  # extension codes
_NO_GRID = (1008, 1009, *range(3000, 3100))  # intent codes
_OUR_COMMENT = f'{{"{RECORD}":'.encode()
# By the bits of xyzt_units. Every reader takes a scan that states none to be in mm and seconds.
_SPACE_UNITS = {1: ("meter", 1e3), 3: ("micron", 1e-3)}
_TIME_UNITS = {16: "msec", 24: "usec", 32: "Hz", 40: "ppm", 48: "rad/s"}


@dataclass(frozen=True)
class NiftiImage(Image):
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
        header["magic"] = header.single_magic
        header.set_data_offset(0)  # nibabel then puts the data right after the extensions
        if output.suffix:
            header["cal_min"] = header["cal_max"] = 0
            header.set_intent("none")
        drop_statistic(header)
        if self.region:
            _cut(header, self.region)
        record = {RECORD: as_json(output.record)}
        if self.dims != tuple(DIMS[: len(self.dims)]):
            record[AXES] = self.dims
        header.extensions[:] = [
            kept for kept in header.extensions if not kept.content.startswith(_OUR_COMMENT)
        ]
        header.extensions.append(Nifti1Extension(_COMMENT, json.dumps(record).encode()))
        with creating(path) as file:
            header.write_to(file)
            file.write(bytes(header.get_data_offset() - file.tell()))
            for _, block in computed(output.data.T, compute, (1,) * output.data.ndim):
                file.write(np.ascontiguousarray(block, header.get_data_dtype()).data)


def _cut(header: Any, region: Sequence[slice]) -> None:
    """Make ``header`` describe ``region`` alone, in the place where that lay."""
    starts = [*(part.start for part in region), 0, 0, 0]
    corner, slicing = [*starts[:3], 1], header.get_dim_info()[2]
    if not header["sform_code"] and not header["qform_code"]:  # readers would centre it anew
        header.set_sform(header.get_best_affine(), "aligned")
    if header["qform_code"]:
        for axis, offset in zip("xyz", header.get_qform() @ corner, strict=False):
            header[f"qoffset_{axis}"] = offset
    if header["sform_code"]:
        for axis, offset in zip("xyz", header.get_sform() @ corner, strict=False):
            header[f"srow_{axis}"][3] = offset
    header["toffset"] += starts[3] * header["pixdim"][4]
    shape, before = [part.stop - part.start for part in region], header.get_data_shape()
    if slicing is not None and shape[slicing : slicing + 1] != list(before[slicing : slicing + 1]):
        header["slice_code"] = header["slice_start"] = header["slice_end"] = 0
    header.set_data_shape(shape)


def open_pair(location: Location, head: Location, body: Location) -> NiftiImage:
    """``location`` is one of the two."""
    return replace(open_nifti(head, body), companions=(body if location == head else head,))


def open_nifti(location: Location, body: Location | None = None) -> NiftiImage:
    """``body`` holds the voxels, if they do not follow the header."""
    where, header = str(location), _read_header(location, body is not None)
    shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
    intent = int(header["intent_code"])
    if min(shape, default=0) < 1:
        raise InputError(f"dim of {where} is {header['dim'].tolist()}. Each length must be over 0.")
    if _CIFTI in header.extensions.get_codes() or intent in _NO_GRID:
        raise InputError(
            f"{where} is CIFTI or a surface (intent {intent}), whose rows are not a grid. "
            "Give a NIfTI volume."
        )
    if dtype.kind not in "iuf":
        raise InputError(
            f"{where} holds {header.get_value_label('datatype')} voxels, not real numbers. "
            "Save each part or colour as a scan of its own."
        )
    offset = int(number(header["vox_offset"], "vox_offset", where))
    offset = offset or (0 if body else header.single_vox_offset)
    voxels = reverse_axes(raw_array(body or location, offset, shape[::-1], dtype))
    if np.isfinite(header["scl_slope"]) and header["scl_slope"]:
        line = {"scale_factor": float(header["scl_slope"])}
        line["add_offset"] = number(header["scl_inter"], "scl_inter", where)
        voxels = unpack(voxels, line, where)

    affine, axes = _geometry(header, where)
    for content in (extension.content for extension in header.extensions):
        if content.startswith(_OUR_COMMENT) and (names := json.loads(content).get(AXES)):
            axes = renamed(axes, names, where) if len(names) == len(axes) else axes
    refusal = label_refusal(header, where)
    return NiftiImage("NIfTI", where, voxels, axes, affine=affine, refusal=refusal, header=header)


def _read_header(location: Location, is_apart: bool) -> Any:
    with inflating(location) as file:
        start = file.read(Nifti2Header.sizeof_hdr)
        kind: Any = Nifti2Header if start[4:8] in (b"n+2\0", b"ni2\0") else Nifti1Header
        if is_apart:
            pair: Any = Nifti2PairHeader if kind is Nifti2Header else Nifti1PairHeader
            header = pair.from_fileobj(io.BytesIO(start + file.read(2**30)))
            return kind(header.binaryblock, header.endianness, False, header.extensions)
        offset = kind(start[: kind.sizeof_hdr], check=False)["vox_offset"]
        if not 0 <= number(offset, "vox_offset", str(location)) < 2**30:
            raise InputError(f"vox_offset of {location} is {offset}, which no scan needs.")
        end = max(int(offset), kind.single_vox_offset)  # an extension may claim any length
        return kind.from_fileobj(io.BytesIO((start + file.read(max(0, end - len(start))))[:end]))


def _geometry(header: Any, where: str) -> tuple[Any, tuple[Axis, ...]]:
    """The affine that nibabel would use, in mm, and axes that are spaced by it."""
    key = "srow_x, srow_y or srow_z" if header["sform_code"] else "pixdim, quatern or qoffset"
    try:
        affine = header.get_best_affine()
    except (ValueError, HeaderDataError):  # no rotation has that quaternion
        affine = np.full((4, 4), np.nan)
    if not np.isfinite(affine).all():
        raise InputError(f"{key} of {where} gives no finite affine. Mend the header.")
    zooms, code = [float(zoom) for zoom in header.get_zooms()], int(header["xyzt_units"])
    unit, millimetres = _SPACE_UNITS.get(code & 7, ("mm", 1))
    axes = []
    for name, zoom, step in zip("xyz", zooms, np.linalg.norm(affine[:3], axis=0), strict=False):
        agree = np.isclose(step, zoom, rtol=1e-5, atol=0) or not step
        axes.append(Axis.stated(name, zoom if agree else step, unit))
    if len(zooms) > 3:
        unit = _TIME_UNITS.get(code & 56, "sec")
        fourth = Axis.stated("t", zooms[3], unit, np.nan_to_num(header["toffset"]).item())
        axes.append(fourth if unit.endswith("sec") else replace(fourth, role=None))
    axes += [Axis(name, "channel") for name in DIMS[4 : len(zooms)]]
    affine[:3] *= millimetres
    return affine, tuple(axes)
