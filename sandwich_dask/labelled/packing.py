"""Stored numbers to physical ones, by the CF attributes for packing and missing data."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sandwich_dask.errors import InputError

_HOLES = ("_FillValue", "missing_value")
_RASTER_HOLES = ("nodata", "nodatavals", "fill_value")  # not CF's, so they may be any text
PACKING = ("scale_factor", "add_offset", "_Unsigned", "signedness", *_HOLES, *_RASTER_HOLES)
RANGES = ("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range")
# What NetCDF gives to cells that were never written. Its guide says to assume none for bytes.
UNWRITTEN = {"i2": -32767, "u2": 2**16 - 1, "i4": 1 - 2**31, "u4": 2**32 - 1}
UNWRITTEN |= {"i8": 2 - 2**63, "u8": 2**64 - 2, "f4": 15 * 2**119, "f8": 15 * 2**119}

Range = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False)
class Packing:
    """``stored * scale + offset``, with NaN at ``holes`` and outside the stored range ``valid``."""

    stored_as: np.dtype[Any]  # differs from the stored dtype where that lacks an unsigned kind
    dtype: np.dtype[Any]
    scale: float
    offset: float
    holes: Mapping[Any, str]  # each with the attribute that gives it
    valid: Sequence[Any]

    def decode(self, block: NDArray[Any]) -> NDArray[Any]:
        stored = block.astype(self.stored_as, copy=False)
        missing = self._is_missing(stored)
        values = stored.astype(self.dtype, copy=bool(missing.any()))
        if missing.any():
            values[missing] = np.nan
        if (self.scale, self.offset) != (1, 0):
            values = (values * np.float64(self.scale) + self.offset).astype(self.dtype)
        return values

    def screen(self, block: NDArray[Any], is_signed: bool = False) -> NDArray[Any]:
        """Numbers that another reader has unpacked, with NaN in the holes that it left.

        ``is_signed`` says that it took unsigned integers for signed ones.
        """
        values = stored = block.astype(np.result_type(block.dtype, np.float32))
        if (self.scale, self.offset) != (1, 0):
            stored = (block.astype(np.float64) - self.offset) / self.scale
            stored = stored.astype(self.stored_as) if self.stored_as.kind == "f" else stored.round()
        if is_signed:
            stored = stored % 256**self.stored_as.itemsize
            values[...] = stored * self.scale + self.offset
        values[self._is_missing(stored)] = np.nan
        return values

    def _is_missing(self, stored: NDArray[Any]) -> NDArray[np.bool_]:
        missing = np.zeros(stored.shape, bool)
        for hole in self.holes:
            missing |= stored == hole
        if np.isfinite(self.valid).any():
            missing |= (stored < self.valid[0]) | (stored > self.valid[1])
        return missing

    @property
    def range(self) -> Range:
        """The valid range in physical units."""
        ends = sorted(float(end) * self.scale + self.offset for end in self.valid)
        low, high = (end if np.isfinite(end) else None for end in ends)
        return low, high

    @property
    def no_data(self) -> float | None:
        """A declared mark that the physical numbers could use too."""
        declared = (float(hole) for hole, name in self.holes.items() if name in PACKING)
        return next(declared, None) if (self.scale, self.offset) == (1, 0) else None

    @property
    def marks(self) -> tuple[str, ...]:
        """What marks missing cells, in words."""
        limits = zip(("below", "above"), self.range, strict=True)
        beyond = [f"values {side} {limit:g}" for side, limit in limits if limit is not None]
        return (
            *(f"{name} {str(hole).removesuffix('.0')}" for hole, name in self.holes.items()),
            *beyond,
        )


def packing_of(
    dtype: np.dtype[Any], attrs: Mapping[Any, Any], where: str, *, is_netcdf: bool = False
) -> Packing | None:
    """None if the stored numbers are the physical ones."""
    if dtype.kind not in "iuf":
        return None
    names = (*PACKING[:2], *_HOLES, *_RASTER_HOLES, *RANGES[:3])
    numbers = {name: _numbers(attrs, name, where) for name in names}
    scale = float(next(iter(numbers["scale_factor"]), 1))
    offset = float(next(iter(numbers["add_offset"]), 0))
    limits = [
        [
            limit
            for limit in (*numbers[name], *numbers["valid_range"][end:][:1])
            if np.isfinite(limit)
        ]
        for end, name in enumerate(("valid_min", "valid_max"))
    ]
    stored_as = dtype
    if dtype.kind != "f" and _is_unsigned(dtype, attrs, limits) != (dtype.kind == "u"):
        stored_as = np.dtype(f"{'i' if dtype.kind == 'u' else 'u'}{dtype.itemsize}")

    def as_stored(value: Any) -> Any:
        is_cast = stored_as.kind == "f" or (stored_as != dtype and value.dtype.kind != "f")
        with np.errstate(over="ignore"):
            return value.astype(stored_as) if is_cast else value

    marks = ((value, name) for name in (*_HOLES, *_RASTER_HOLES) for value in numbers[name])
    holes: dict[Any, str] = {}
    for value, name in marks:
        if not np.isnan(value):
            holes.setdefault(as_stored(value), name)
    unwritten = UNWRITTEN.get(dtype.str[1:])
    if is_netcdf and unwritten and "_FillValue" not in attrs and stored_as == dtype:
        holes.setdefault(dtype.type(unwritten), "NetCDF's default fill")

    valid: list[Any] = [-np.inf, np.inf]
    is_packed = (scale, offset) != (1, 0)
    for end, limit in ((side, stated[0]) for side, stated in enumerate(limits) if stated):
        if is_packed and stored_as.kind != "f" and limit.dtype.kind == "f":
            # Archives often state the range of packed integers in physical units.
            valid[end if scale > 0 else 1 - end] = np.round((float(limit) - offset) / scale)
        else:
            valid[end] = as_stored(limit)
    if valid[0] > valid[1]:
        raise InputError(
            f"The valid_range of {where} runs from {valid[0]} down to {valid[1]}, which leaves no "
            "cell. Mend or remove valid_range, valid_min and valid_max."
        )
    if not (is_packed or holes or np.isfinite(valid).any() or stored_as != dtype):
        return None
    # An offset can dwarf the packing step, which float32 would then round away.
    least = np.float64 if abs(offset) > abs(scale) * 2**20 else np.float32
    return Packing(stored_as, np.result_type(stored_as, least), scale, offset, holes, valid)


def _numbers(attrs: Mapping[Any, Any], name: str, where: str) -> NDArray[Any]:
    if (stated := attrs.get(name)) is None:
        return np.empty(0)
    with suppress(TypeError, ValueError):
        values = np.ravel(stated.replace(",", " ").split() if isinstance(stated, str) else stated)
        values = values if values.dtype.kind in "iuf" else values.astype(float)
        if name in PACKING[:2]:
            if np.isfinite(values.item()) and (name == "add_offset" or values.item()):
                return values
        elif name != "valid_range" or values.size == 2:
            return values
    if name in _RASTER_HOLES:
        return np.empty(0)
    wanted = {"valid_range": "two numbers", "scale_factor": "one number other than 0"}
    raise InputError(
        f"The attribute {name} of {where} is {stated!r}. Make it {wanted.get(name, 'a number')}."
    )


def _is_unsigned(dtype: np.dtype[Any], attrs: Mapping[Any, Any], limits: list[Any]) -> bool:
    """NetCDF 3 has signed integers alone, and three ways to say that they are not."""
    if "_Unsigned" in attrs:
        return str(attrs["_Unsigned"]).lower() in ("true", "1")
    if dtype == np.int8 and all(limits) and limits[1][0].dtype.kind != "f":
        low, high = limits[0][0], limits[1][0]
        if low >= 0 and (127 < high < 256 or high < 0):
            return True
    return dtype.kind == "u" or str(attrs.get("signedness")) == "unsigned"
