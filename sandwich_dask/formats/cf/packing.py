"""A stored array as the variable that it stands for, and the attributes of its result."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from sandwich_dask.formats.common.base import LazyArray, Output, Variable
from sandwich_dask.formats.common.reading import FileArray, Region
from sandwich_dask.formats.common.tree import RECORD, Node, split
from sandwich_dask.labelled.axes import turn_of
from sandwich_dask.labelled.derivatives import derivative_attrs, error_attrs
from sandwich_dask.labelled.packing import PACKING, RANGES, UNWRITTEN, Packing, packing_of
from sandwich_dask.labelled.selection import FLAGS, Catalogue
from sandwich_dask.maths.linalg.flat import cellwise

_STALE = (*PACKING, *RANGES, *FLAGS, "least_significant_digit", "quantization")
_STALE_PREFIXES = ("_Quantize", "quantization_", "STATISTICS_")


@dataclass(frozen=True, eq=False)
class Unpacked(FileArray):
    stored: LazyArray
    packing: Packing

    def read(self, region: Region) -> NDArray[Any]:
        return cellwise(self.packing.decode, self.stored[region])


def unpack(
    stored: LazyArray, attrs: Mapping[str, Any], where: str, *, is_netcdf: bool = False
) -> LazyArray:
    """Apply packing and turn holes into NaN, lazily. An array with neither comes back as it is."""
    if (packing := packing_of(stored.dtype, attrs, where, is_netcdf=is_netcdf)) is None:
        return stored
    return Unpacked(where, stored.shape, packing.dtype, stored.chunks, stored, packing)


def as_variable(
    path: str, node: Node, catalogue: Catalogue, where: str, *, is_netcdf: bool = False
) -> Variable:
    """The array that ``catalogue`` has at ``path``, with all that its attributes say of it."""
    axes = catalogue.axes(path)
    labelled = {dim: axis for dim, axis in axes.items() if axis.values is not None}
    notes = {"": catalogue.doubt(path)} | {dim: axis.note for dim, axis in axes.items()}
    variable = Variable(
        path,
        data := unpack(node.data, node.attrs, where, is_netcdf=is_netcdf),
        tuple(axes),
        {dim: axis.values for dim, axis in labelled.items()},
        tuple(dim for dim, axis in axes.items() if not axis.carried),
        coord_attrs={dim: axis.attrs for dim, axis in labelled.items()},
        attrs=_lasting(node.attrs),
        roles={dim: axis.role for dim, axis in axes.items() if axis.role},
        units={dim: axis.unit for dim, axis in labelled.items() if axis.unit},
        notes={key: note for key, note in notes.items() if note},
        turn=turn_of(split(path)[1], node.attrs),
    )
    variable = _with_voxel_size(variable, np.ravel(node.attrs.get("element_size_um", ())))
    if not isinstance(data, Unpacked):
        return variable
    packing = data.packing
    return replace(variable, missing=packing.marks, valid=packing.range, no_data=packing.no_data)


def _with_voxel_size(variable: Variable, steps: NDArray[Any]) -> Variable:
    """As Fiji and ilastik state it in HDF5: for z, y and x, in micrometres."""
    if not steps.size or steps.dtype.kind not in "iuf" or not (steps > 0).all() or variable.coords:
        return variable
    sizes = dict(zip(variable.dims, variable.data.shape, strict=True))
    space = [dim for dim in variable.default_dims if variable.roles.get(dim) != "time"]
    named = {dim: step for dim, step in zip("xyz", steps[::-1], strict=False) if dim in sizes}
    found = named or dict(zip(space[::-1], steps[::-1], strict=False))
    coords = {dim: float(step) * np.arange(sizes[dim]) for dim, step in found.items()}
    roles = {**variable.roles, **dict.fromkeys(found, "space")}
    return replace(variable, coords=coords, units=dict.fromkeys(found, "um"), roles=roles)  # type: ignore[arg-type]


def _lasting(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in attrs.items() if k not in _STALE and not k.startswith(_STALE_PREFIXES)}


def result_attrs(attrs: Mapping[str, Any], output: Output) -> dict[str, Any]:
    """The source's attributes that still hold for ``output``, and its record."""
    kept = _lasting(attrs)
    if output.suffix.startswith("derivative"):
        kept = derivative_attrs(kept, output.variable.name or "data", output.steps)
    if output.suffix.endswith("standard_error"):
        kept = error_attrs(kept, output.variable.name or "data")
    if output.missing is not None and output.variable.no_data is not None:
        kept["_FillValue"] = output.data.dtype.type(output.missing)
    return {**kept, RECORD: dict(output.record)}


def off_default_fill(output: Output) -> Output:
    """NetCDF takes one integer of each type for a hole, so a cell that rounded to it moves by 1."""
    data, fill = output.data, UNWRITTEN.get(output.data.dtype.str[1:])
    is_declared = output.missing is not None and output.variable.no_data is not None
    meant = output.missing, output.record.get("settings", {}).get("outside")
    if data.dtype.kind == "f" or fill is None or is_declared or fill in meant:
        return output
    return replace(output, data=da.where(data == fill, fill - 1 if fill > 0 else fill + 1, data))
