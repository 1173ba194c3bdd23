"""A fit whose results are labelled."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from sandwich_dask.labelled.derivatives import Step, derivative_attrs
from sandwich_dask.labelled.labels import RANGES, Labels
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.models.grid.result.fit import Fit


@dataclass(frozen=True, eq=False, repr=False)
class LabelledFit(Fit):
    """Gives DataArrays for arrays, and a dict by dimension for each per-axis value."""

    _like: Labels = field(kw_only=True)

    @property
    def _dims(self) -> list[Any]:
        return [self._like.dims[k] for k in self._grid.positions]

    def _by_axis(self, values: Sequence[Any]) -> Any:
        return dict(zip(self._dims, values, strict=True))

    def _by_slice(self, values: FloatArray) -> Any:
        dims = [self._like.dims[k] for k in self._grid.per]
        if not dims:
            return float(values)
        coords = {
            name: c for name, c in self._like.coords.items() if c.dims and set(c.dims) <= set(dims)
        }
        return xr.DataArray(np.array(values), coords, dims)

    def _as_fitted(self, values: Any) -> Any:
        return self._like.on(values)

    def _as_error(self, values: Any) -> Any:
        return error_labels(self._like).on(values)

    def _as_derivative(self, values: Any, orders: Sequence[int]) -> Any:
        times = [scale.is_time for scale in self._grid.scales]
        return derivative_labels(self._like, self._dims, orders, times).on(values)

    def _as_predicted(self, values: Any, coords: Sequence[Any]) -> Any:
        resampled, new = [], {}
        for dim, given in zip(self._dims, coords, strict=True):
            if given is not None:
                name, attrs = self._like.fitted_on(dim) or (dim, {})
                attrs = {k: v for k, v in attrs.items() if k not in ("bounds", *RANGES)}
                new[name] = xr.Variable(dim, np.atleast_1d(np.asarray(given)), attrs)
                resampled.append(dim)
        dataset = self._like.coords.to_dataset().drop_dims(resampled, errors="ignore")
        dataset = dataset.assign_coords(new)
        encoding = {k: v for k, v in self._like.encoding.items() if k == "grid_mapping"}
        return replace(self._like, coords=dataset.coords, encoding=encoding).on(values)

    def _labels(self) -> tuple[Any, ...]:
        self._like.require_storable()
        return (self._like.write,)


def error_labels(like: Labels) -> Labels:
    """``like``, with attributes that say that this is a standard error."""
    attrs = _derived(like, "standard error")
    if "standard_name" in like.attrs:
        attrs["standard_name"] = f"{like.attrs['standard_name']} standard_error"
    return replace(like, attrs=attrs)


def derivative_labels(
    like: Labels, dims: Sequence[Any], orders: Sequence[int], times: Sequence[bool]
) -> Labels:
    """``like``, with attributes that say which derivative this is, and per what."""
    steps = []
    for dim, order, is_time in zip(dims, orders, times, strict=True):
        if order:
            name, attrs = like.fitted_on(dim) or (dim, None)
            steps.append(Step(name, order, is_time, attrs))
    if not steps:
        return like
    return replace(like, attrs=derivative_attrs(_derived(like, "derivative"), steps))


def _derived(like: Labels, what: str) -> dict[str, Any]:
    attrs = {k: v for k, v in like.attrs.items() if k not in ("standard_name", *RANGES)}
    subject = like.attrs.get("long_name", like.name)
    return attrs | {"long_name": what if subject is None else f"{what} of {subject}"}
