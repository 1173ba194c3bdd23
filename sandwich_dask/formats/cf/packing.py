"""Stored numbers to physical ones, by the CF attributes for packing and missing data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.base import LazyArray, Output
from sandwich_dask.formats.common.reading import FileArray, Region
from sandwich_dask.formats.common.tree import RECORD
from sandwich_dask.labelled.derivatives import derivative_attrs

_STALE = {
    *("scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value"),
    *("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range"),
    "least_significant_digit",
}
_NETCDF_UNWRITTEN = 9.969209968386869e36


@dataclass(frozen=True, eq=False)
class Unpacked(FileArray):
    """``stored * scale + offset``, with NaN at ``holes`` and outside the stored range ``valid``."""

    stored: LazyArray
    stored_as: np.dtype[Any]  # differs from the stored dtype where that lacks an unsigned kind
    scale: float = 1.0
    offset: float = 0.0
    holes: Sequence[Any] = ()
    valid: tuple[float, float] = (-np.inf, np.inf)

    def read(self, region: Region) -> NDArray[Any]:
        stored = self.stored[region].view(self.stored_as)
        values = stored.astype(self.dtype)
        for hole in self.holes:
            values[stored == hole] = np.nan
        if np.isfinite(self.valid).any():
            values[(stored < self.valid[0]) | (stored > self.valid[1])] = np.nan
        if (self.scale, self.offset) != (1, 0):
            values = (values * np.float64(self.scale) + self.offset).astype(self.dtype)
        return values


def unpack(stored: LazyArray, attrs: Mapping[str, Any], where: str) -> LazyArray:
    """Apply packing and turn holes into NaN, lazily. An array with neither comes back as it is."""
    if stored.dtype.kind not in "iuf":
        return stored

    def numbers(name: str) -> NDArray[Any]:
        values = np.ravel(attrs.get(name, []))
        try:
            return values if values.dtype.kind in "iuf" else values.astype(float)
        except (TypeError, ValueError):
            raise InputError(
                f"The attribute {name} of {where} is {attrs[name]!r}. Make it a number."
            ) from None

    stored_as = stored.dtype
    if stored_as.kind in "iu" and "_Unsigned" in attrs:
        kind = "u" if str(attrs["_Unsigned"]).lower() == "true" else "i"
        stored_as = np.dtype(f"{kind}{stored_as.itemsize}")

    def as_stored(values: NDArray[Any]) -> NDArray[Any]:
        if stored_as.kind == "f":
            with np.errstate(over="ignore"):
                return values.astype(stored_as)
        reinterpreted = stored_as != stored.dtype and values.dtype.kind in "iu"
        return values.astype(stored_as) if reinterpreted else values

    scale = float(next(iter(numbers("scale_factor")), 1))
    offset = float(next(iter(numbers("add_offset")), 0))
    packed = (scale, offset) != (1, 0)
    marks = [*as_stored(numbers("_FillValue")), *as_stored(numbers("missing_value"))]
    holes = [mark for mark in marks if not np.isnan(mark)]

    valid = [-np.inf, np.inf]
    for end, name in enumerate(("valid_min", "valid_max")):
        for limit in (numbers("valid_range")[end : end + 1], numbers(name)):
            if limit.size and packed and stored_as.kind != "f" and limit.dtype.kind == "f":
                # Archives often state the range of packed integers in physical units.
                slack = 0.5 if end else -0.5
                valid[end if scale > 0 else 1 - end] = (limit[0] - offset) / scale + (
                    slack if scale > 0 else -slack
                )
            elif limit.size:
                valid[end] = as_stored(limit)[0]

    if not (packed or holes or np.isfinite(valid).any() or stored_as != stored.dtype):
        return stored
    # An offset can dwarf the packing step, which float32 would then round away.
    coarse = packed and abs(offset) > abs(scale) * 2**20
    dtype = np.result_type(stored_as, np.float64 if coarse else np.float32)
    limits = (valid[0], valid[1])
    return Unpacked(
        where, stored.shape, dtype, stored.chunks, stored, stored_as, scale, offset, holes, limits
    )


def with_netcdf_default_fill(attrs: Mapping[str, Any], dtype: np.dtype[Any]) -> dict[str, Any]:
    """``attrs``, with the value that NetCDF gives to floats that were never written as a hole."""
    default = {"_FillValue": _NETCDF_UNWRITTEN} if dtype.kind == "f" else {}
    return {**default, **attrs}


def result_attrs(attrs: Mapping[str, Any], output: Output) -> dict[str, Any]:
    """The source's attributes that still hold for ``output``, and its record."""
    kept = {
        name: value
        for name, value in attrs.items()
        if name not in _STALE and not name.startswith("_Quantize")
    }
    if output.suffix:
        meaning = output.suffix.replace("_", " ")
        kept["long_name"] = f"{meaning} of {kept.get('long_name', output.variable.name or 'data')}"
        standard_name = kept.pop("standard_name", None)
        if output.suffix == "derivative":
            kept = derivative_attrs(kept, output.steps)
        elif standard_name:
            kept["standard_name"] = f"{standard_name} standard_error"
    return {**kept, RECORD: dict(output.record)}
