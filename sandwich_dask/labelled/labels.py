"""A DataArray's labels, apart from its values."""

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sandwich_dask.errors import InputError, ignoring
from sandwich_dask.labelled.derivatives import Step, derivative_attrs, error_attrs
from sandwich_dask.labelled.packing import PACKING, RANGES, packing_of

_REFERENCES = ("coordinates", "grid_mapping", "bounds", "climatology", "cell_measures")
# What still holds of an unchanged variable's encoding, wherever it is written next.
_PORTABLE = (*PACKING, *_REFERENCES, "units", "calendar")


@dataclass(frozen=True)
class Labels:
    name: Hashable
    dims: tuple[Hashable, ...]
    coords: xr.Coordinates
    attrs: Mapping[Any, Any]
    encoding: Mapping[Any, Any]
    # By dimension, the name and attributes of a coordinate that the fit used in place of its own.
    substitutes: Mapping[Hashable, tuple[Hashable, Mapping[Any, Any]]]

    @classmethod
    def of(cls, array: xr.DataArray, given: Mapping[Hashable, Any]) -> "Labels":
        """The labels that still hold once the values have changed. ``given`` is ``coords``."""
        packed = "scale_factor" in array.encoding or "add_offset" in array.encoding
        attrs = {k: v for k, v in array.attrs.items() if not (packed and k in RANGES)}
        encoding = {k: v for k, v in array.encoding.items() if k in _REFERENCES}
        coords, substitutes = portable(array.coords.to_dataset()).coords, {}
        for dim, x in given.items():
            name = x.name if isinstance(x, xr.DataArray) else None
            is_own = name in coords and coords[name].dims == (dim,)
            substitutes[dim] = name if is_own else dim, dict(getattr(x, "attrs", {}))
        return cls(array.name, array.dims, coords, attrs, encoding, substitutes)

    def fitted_on(self, dim: Hashable) -> tuple[Hashable, Mapping[Any, Any]] | None:
        """The name and attributes of the coordinate along which ``dim`` was fitted, if any."""
        own = (dim, self.coords[dim].attrs) if dim in self.coords else None
        return self.substitutes.get(dim, own)

    def of_error(self) -> "Labels":
        return replace(self, attrs=error_attrs(self.attrs, self.name))

    def of_derivative(self, dims: list[Any], orders: Sequence[int], times: list[bool]) -> "Labels":
        steps = []
        for dim, order, is_time in zip(dims, orders, times, strict=True):
            if order:
                name, attrs = self.fitted_on(dim) or (dim, None)
                steps.append(Step(name, order, is_time, attrs))
        attrs = derivative_attrs(self.attrs, self.name, steps) if steps else self.attrs
        return replace(self, attrs=attrs)

    def on(self, values: Any) -> xr.DataArray:
        array = xr.DataArray(_evenly(values), self.coords, self.dims, attrs=dict(self.attrs))
        array.name, array.encoding = self.name, dict(self.encoding)
        return array

    def require_storable(self) -> None:
        for name, coordinate in self.coords.items():
            if not isinstance(coordinate.dtype, np.dtype):
                raise InputError(
                    f"The coordinate {name!r} has the pandas type {coordinate.dtype}, which Zarr "
                    "cannot hold. To save the fit, first make it numbers, text or dates in UTC "
                    "with no time zone."
                )

    def write(self, store: Any) -> None:
        dataset = self.coords.to_dataset()
        stacked = {
            d: list(i.names)
            for d, i in dataset.indexes.items()
            if d in dataset.dims and i.nlevels > 1
        }
        dataset = dataset.reset_index(list(stacked)).compute()
        own = {"name": self.name, "attrs": dict(self.attrs), "encoding": dict(self.encoding)}
        own |= {
            "stacked": stacked,
            "substitutes": [(dim, *other) for dim, other in self.substitutes.items()],
            "coords": {name: dataset[name].attrs for name in dataset.coords},
        }
        for variable in dataset.variables.values():
            variable.attrs = {}  # xarray would act on some of them, and refuse others
            variable.encoding = {k: v for k, v in variable.encoding.items() if k == "calendar"}
        dataset.attrs = {"labels": json.dumps(own, default=_as_json)}
        with ignoring(Warning):  # Zarr's specification does not yet cover fixed-length text
            dataset.to_zarr(store, mode="a", zarr_format=3, consolidated=True)

    @classmethod
    def read(cls, store: Any, dims: tuple[Hashable, ...]) -> "Labels":
        dataset = xr.open_zarr(store, chunks=None, consolidated=True, decode_timedelta=True).load()
        own = json.loads(dataset.attrs["labels"], object_hook=_from_json)
        dataset = portable(dataset.set_coords(list(dataset.data_vars)))
        for name, attrs in own["coords"].items():
            dataset[name].attrs = attrs
        dataset = dataset.set_index(own["stacked"])
        substitutes = {dim: (name, attrs) for dim, name, attrs in own.get("substitutes", ())}
        return cls(own["name"], dims, dataset.coords, own["attrs"], own["encoding"], substitutes)


def portable(dataset: xr.Dataset) -> xr.Dataset:
    """A copy without the chunks and codecs of the store that it came from."""
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        kept = {key: value for key, value in variable.encoding.items() if key in _PORTABLE}
        if kept and "dtype" in variable.encoding and variable.dtype.kind not in "OSUT":
            kept["dtype"] = variable.encoding["dtype"]
        variable.encoding = kept
        if variable.chunks:
            variable.data = _evenly(variable.data)
    return dataset


def _evenly(values: Any) -> Any:
    """In equal chunks, as ``to_zarr`` needs. Slicing leaves a short first one."""
    return values.rechunk(values.chunksize) if isinstance(values, da.Array) else values


def decoded(array: xr.DataArray) -> xr.DataArray:
    """In physical units, with NaN for holes, even if it was opened with decoding off."""
    if not (stated := {key: array.attrs[key] for key in PACKING if key in array.attrs}):
        return array
    values = array.data
    if packing := packing_of(array.dtype, stated, repr(array.name)):
        scaling = (np.asarray(stated[key]) for key in PACKING[:2] if key in stated)
        packing = replace(packing, dtype=np.result_type(packing.dtype, *scaling))  # as in xarray
        decode, lazy = packing.decode, isinstance(values, da.Array)
        values = values.map_blocks(decode, dtype=packing.dtype) if lazy else decode(values)
    array = array.copy(deep=False, data=values)
    array.attrs = {k: v for k, v in array.attrs.items() if k not in stated}
    array.encoding = array.encoding | stated
    return array


def aligned(other: Any, array: xr.DataArray, option: str) -> Any:
    """An option's labelled values as bare ones that broadcast against ``array``."""
    if not isinstance(other, xr.DataArray):
        return other
    if extra := [dim for dim in other.dims if dim not in array.dims]:
        raise InputError(
            f"{option} has the dimension {extra[0]!r}, which the data {array.dims} lacks. "
            f"Rename it, or select along it."
        )
    for dim in other.dims:
        if other.sizes[dim] != array.sizes[dim] or not _same_labels(other, array, dim):
            raise InputError(
                f"{option} and the data have different coordinates along {dim!r}. Put it on the "
                "data's grid first, as with reindex_like."
            )
    lacking = [dim for dim in array.dims if dim not in other.dims]
    return other.expand_dims(lacking).transpose(*array.dims).data


def _same_labels(left: xr.DataArray, right: xr.DataArray, dim: Hashable) -> bool:
    if dim not in left.coords or dim not in right.coords:
        return True
    a, b = left[dim].values, right[dim].values
    if a.dtype.kind == b.dtype.kind == "f" and a.dtype != b.dtype:
        a, b = a.astype(np.float32), b.astype(np.float32)
    return bool(np.array_equal(a, b))


def _as_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        return {"numpy dtype": value.dtype.str, "values": value.tolist()}
    return str(value)


def _from_json(value: dict[str, Any]) -> Any:
    return np.array(value["values"], value["numpy dtype"])[()] if "numpy dtype" in value else value
