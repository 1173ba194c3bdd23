"""Stored numbers to physical ones, by the CF attributes for packing and missing data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sandwich_dask.errors import InputError

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
RANGES = ("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range")


@dataclass(frozen=True, eq=False)
class Packing:
    """``stored * scale + offset``, with NaN at ``holes`` and outside the stored range ``valid``."""

    stored_as: np.dtype[Any]  # differs from the stored dtype where that lacks an unsigned kind
    dtype: np.dtype[Any]
    scale: float
    offset: float
    holes: Sequence[Any]
    valid: Sequence[float]

    def decode(self, block: NDArray[Any]) -> NDArray[Any]:
        stored = block.astype(self.stored_as, copy=False)
        values = stored.astype(self.dtype)
        for hole in self.holes:
            values[stored == hole] = np.nan
        if np.isfinite(self.valid).any():
            values[(stored < self.valid[0]) | (stored > self.valid[1])] = np.nan
        if (self.scale, self.offset) != (1, 0):
            values = (values * np.float64(self.scale) + self.offset).astype(self.dtype)
        return values


def packing_of(dtype: np.dtype[Any], attrs: Mapping[Any, Any], where: str) -> Packing | None:
    """None if the stored numbers are the physical ones."""
    if dtype.kind not in "iuf":
        return None

    def numbers(name: str) -> NDArray[Any]:
        values = np.ravel(attrs.get(name, []))
        try:
            return values if values.dtype.kind in "iuf" else values.astype(float)
        except (TypeError, ValueError):
            raise InputError(
                f"The attribute {name} of {where} is {attrs[name]!r}. Make it a number."
            ) from None

    stored_as = dtype
    if stored_as.kind in "iu" and "_Unsigned" in attrs:
        kind = "u" if str(attrs["_Unsigned"]).lower() == "true" else "i"
        stored_as = np.dtype(f"{kind}{stored_as.itemsize}")

    def as_stored(values: NDArray[Any]) -> NDArray[Any]:
        if stored_as.kind == "f":
            with np.errstate(over="ignore"):
                return values.astype(stored_as)
        reinterpreted = stored_as != dtype and values.dtype.kind in "iu"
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

    if not (packed or holes or np.isfinite(valid).any() or stored_as != dtype):
        return None
    # An offset can dwarf the packing step, which float32 would then round away.
    least = np.float64 if abs(offset) > abs(scale) * 2**20 else np.float32
    return Packing(stored_as, np.result_type(stored_as, least), scale, offset, holes, valid)
