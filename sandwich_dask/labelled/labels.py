"""A DataArray's labels, apart from its values."""

import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sandwich_dask.errors import InputError, ignoring
from sandwich_dask.labelled.axes import unwrapped
from sandwich_dask.labelled.derivatives import Step, derivative_attrs, error_attrs
from sandwich_dask.labelled.packing import PACKING
from sandwich_dask.labelled.selection import plain_values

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
    quantify: Callable[[Any], Any] | None = None  # puts pint's units on values

    @classmethod
    def of(cls, array: xr.DataArray, given: Mapping[Hashable, Any]) -> "Labels":
        """The labels that still hold once the values have changed. ``given`` is ``coords``."""
        encoding = {k: v for k, v in array.encoding.items() if k in _REFERENCES}
        coords, substitutes = portable(array.coords.to_dataset()).coords, {}
        for dim, x in given.items():
            name = x.name if isinstance(x, xr.DataArray) else None
            is_own = name in coords and coords[name].dims == (dim,)
            substitutes[dim] = name if is_own else dim, attrs_of(x)
        return cls(array.name, array.dims, coords, dict(array.attrs), encoding, substitutes)

    def fitted_on(self, dim: Hashable) -> tuple[Hashable, Mapping[Any, Any]] | None:
        """The name and attributes of the coordinate along which ``dim`` was fitted, if any."""
        own = (dim, attrs_of(self.coords[dim])) if dim in self.coords else None
        return self.substitutes.get(dim, own)

    def of_error(self) -> "Labels":
        return replace(self, attrs=error_attrs(self.attrs, self.name), quantify=None)

    def of_derivative(self, dims: list[Any], orders: Sequence[int], times: list[bool]) -> "Labels":
        steps = []
        for dim, order, is_time in zip(dims, orders, times, strict=True):
            if order:
                name, attrs = self.fitted_on(dim) or (dim, None)
                steps.append(Step(name, order, is_time, attrs))
        attrs = derivative_attrs(self.attrs, self.name, steps) if steps else self.attrs
        return replace(self, attrs=attrs, quantify=None if steps else self.quantify)

    def on(self, values: Any) -> xr.DataArray:
        values, attrs = _evenly(values), dict(self.attrs)
        if self.quantify:
            values, attrs = self.quantify(values), {k: v for k, v in attrs.items() if k != "units"}
        array = xr.DataArray(values, self.coords, self.dims, attrs=attrs)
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
        if hasattr(dataset, "pint"):
            dataset = dataset.pint.dequantify()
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
            "cftime": [name for name, x in dataset.coords.items() if _holds_cftime(x)],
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
        with ignoring(xr.SerializationWarning):  # on dates that only cftime can hold
            dataset = xr.open_zarr(
                store, chunks=None, consolidated=True, decode_timedelta=True
            ).load()
        own = json.loads(dataset.attrs["labels"], object_hook=_from_json)
        if names := own.get("cftime"):  # xarray turns those of the usual calendar into NumPy's
            coder = xr.coders.CFDatetimeCoder(use_cftime=True)
            dates = xr.open_zarr(store, chunks=None, consolidated=True, decode_times=coder)
            dataset = dataset.assign_coords({name: dates[name].variable.load() for name in names})
        dataset = portable(dataset.set_coords(list(dataset.data_vars)))
        for name, attrs in own["coords"].items():
            dataset[name].attrs = attrs
        dataset = dataset.set_index(own["stacked"])
        substitutes = {dim: (name, attrs) for dim, name, attrs in own.get("substitutes", ())}
        return cls(own["name"], dims, dataset.coords, own["attrs"], own["encoding"], substitutes)


def attrs_of(coordinate: Any) -> dict[Any, Any]:
    """Its attributes, with its pint units if it has them. A bare vector has none."""
    units = getattr(getattr(coordinate, "data", None), "units", None)
    return {
        **getattr(coordinate, "attrs", {}),
        **({} if units is None else {"units": f"{units:D}"}),
    }


def portable(dataset: xr.Dataset) -> xr.Dataset:
    """A copy without the chunks and codecs of the store that it came from."""
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        kept = {key: value for key, value in variable.encoding.items() if key in _PORTABLE}
        is_text = variable.dtype.kind in "OSUT" and "units" not in kept  # else cftime's dates
        if kept and "dtype" in variable.encoding and not is_text:
            kept["dtype"] = variable.encoding["dtype"]
        variable.encoding = kept
        if variable.chunks and variable.dtype.kind == "O" and "units" in kept:
            variable.load()  # xarray cannot write lazy bounds of cftime's dates to Zarr
        elif variable.chunks:
            variable.data = _evenly(variable.data)
    return dataset


def _evenly(values: Any) -> Any:
    """In equal chunks, as ``to_zarr`` needs. Slicing leaves a short first one."""
    return values.rechunk(values.chunksize) if isinstance(values, da.Array) else values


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
    a, b = plain_values(left[dim]), plain_values(right[dim])
    if a.dtype.kind in "iuf" and b.dtype.kind in "iuf":
        a, b = unwrapped(a, 360), unwrapped(b, 360)  # as a job holds longitudes
    if a.dtype.kind == b.dtype.kind == "f" and a.dtype != b.dtype:
        a, b = a.astype(np.float32), b.astype(np.float32)
    return bool(np.array_equal(a, b))


def _holds_cftime(array: xr.DataArray) -> bool:
    return array.dtype == object and all(hasattr(value, "calendar") for value in array.values.flat)


def _as_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        return {"numpy dtype": value.dtype.str, "values": value.tolist()}
    return str(value)


def _from_json(value: dict[str, Any]) -> Any:
    return np.array(value["values"], value["numpy dtype"])[()] if "numpy dtype" in value else value
