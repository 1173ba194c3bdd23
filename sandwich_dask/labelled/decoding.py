"""A DataArray's values as a job would read them, however much of that xarray has done."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from sandwich_dask.errors import warn
from sandwich_dask.labelled.axes import turn_of
from sandwich_dask.labelled.packing import PACKING, RANGES, Packing, Range, packing_of
from sandwich_dask.labelled.selection import FLAGS, Catalogue
from sandwich_dask.models.inputs.circle import sampled

_MOST_MARKS = 3


class Decoded(NamedTuple):
    array: xr.DataArray  # plain numbers with NaN for holes, and the attributes that will still hold
    valid: Range
    turn: float | None  # a full circle, if these are directions
    quantify: Callable[[Any], Any] | None  # gives values the pint units that these had


def decoded(array: xr.DataArray) -> Decoded:
    """Lazy if ``array`` is. Reads a sample only to check a range that may have gone stale."""
    values, attrs, encoding, quantify = array.data, dict(array.attrs), array.encoding, None
    if hasattr(values, "magnitude"):
        quantify = functools.partial(_quantified, type(values), values.units)
        values, attrs["units"] = values.magnitude, f"{values.units:D}"
    if doubt := Catalogue.of(array).doubt(None):
        warn(f"{'The array' if array.name is None else repr(array.name)}: {doubt}")
    where = "the array" if array.name is None else repr(array.name)
    # xarray moves the attributes that it has acted on to the encoding. Arithmetic drops that.
    applied = {key: encoding[key] for key in PACKING if key in encoding}
    stored = np.dtype(encoding.get("dtype", values.dtype) if applied else values.dtype)
    is_netcdf = "original_shape" in encoding or (values.dtype.kind == "f" and "dtype" in encoding)

    def prepare(stated: dict[Any, Any]) -> tuple[Packing | None, Any]:
        if (packing := packing_of(stored, applied | stated, where, is_netcdf=is_netcdf)) is None:
            return None, values
        if applied and not {"scale_factor", "add_offset"} & set(stated):
            left = {hole: name for hole, name in packing.holes.items() if name not in applied}
            packing = replace(packing, holes=left)
            is_signed = packing.stored_as != stored and "_Unsigned" not in applied
            if not (left or is_signed or np.isfinite(packing.valid).any()):
                return packing, values
            function = functools.partial(packing.screen, is_signed=is_signed)
            return packing, _mapped(function, values, np.result_type(values.dtype, np.float32))
        scaling = (np.asarray(stated[key]) for key in PACKING[:2] if key in stated)
        floats = (each.dtype for each in scaling if each.dtype.kind == "f")
        packing = replace(packing, dtype=np.result_type(packing.dtype, *floats))  # as in xarray
        return packing, _mapped(packing.decode, values, packing.dtype)

    packing, result = prepare(attrs)
    valid = packing.range if packing else (None, None)
    if valid != (None, None) and "dtype" not in encoding:
        unlimited = {key: value for key, value in attrs.items() if key not in RANGES}
        if _outgrew(plain := prepare(unlimited)[1], valid):
            warn(
                f"The valid range in the attributes of {where} is ignored, since many different "
                "values lie outside it, as after arithmetic. If they are holes, make them NaN."
            )
            attrs, result, valid = unlimited, plain, (None, None)
    is_rescaled = packing and (
        (packing.scale, packing.offset) != (1, 0) or packing.stored_as != stored
    )
    stale = (*PACKING, *FLAGS, *(RANGES if is_rescaled else ["actual_range"]))
    array = array.copy(deep=False, data=result)
    array.attrs = {key: value for key, value in attrs.items() if key not in stale}
    return Decoded(array, valid, turn_of(array.name, attrs), quantify)


def _quantified(kind: Any, units: Any, values: Any) -> Any:
    return kind(values, units)


def _mapped(function: Callable[[Any], Any], values: Any, dtype: np.dtype[Any]) -> Any:
    if isinstance(values, da.Array):
        return values.map_blocks(function, meta=np.empty((0,) * values.ndim, dtype))
    return function(values)


def _outgrew(values: Any, valid: Range) -> bool:
    """Whether the values outside the range are too many, and too varied, to be holes."""
    low, high = -np.inf if valid[0] is None else valid[0], np.inf if valid[1] is None else valid[1]
    sample = sampled(values)
    outside = sample[(sample < low) | (sample > high)]
    return len(np.unique(outside)) > _MOST_MARKS and outside.size > sample.size / 10
