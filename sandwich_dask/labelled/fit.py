"""Fits whose results are labelled."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from sandwich_dask.labelled.labels import Labels
from sandwich_dask.labelled.packing import RANGES
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.models.grid.result.fit import Fit
from sandwich_dask.models.inputs import circle
from sandwich_dask.models.inputs.coordinates import Scale
from sandwich_dask.models.kernel.api import KernelFit


@dataclass(frozen=True, eq=False, repr=False)
class _Labelled:
    """Gives DataArrays for arrays, and a dict by dimension for each per-axis value."""

    _like: Labels = field(kw_only=True)

    @property
    def _scales(self) -> dict[int, Scale]:
        raise NotImplementedError

    @property
    def _dims(self) -> list[Any]:
        return [self._like.dims[k] for k in self._scales]

    def _by_axis(self, values: Sequence[Any]) -> Any:
        return dict(zip(self._dims, values, strict=True))

    def _labels_of_plain_numbers(self) -> Labels:
        if isinstance(self, Fit) and self._finish.circle:
            raise circle.refusal()
        return self._like

    def _as_fitted(self, values: Any) -> Any:
        return self._like.on(values)

    def _as_error(self, values: Any, orders: Sequence[int] = ()) -> Any:
        return self._of_derivative(orders or [0] * len(self._scales)).of_error().on(values)

    def _as_derivative(self, values: Any, orders: Sequence[int]) -> Any:
        return self._of_derivative(orders).on(values)

    def _of_derivative(self, orders: Sequence[int]) -> Labels:
        times = [scale.is_time for scale in self._scales.values()]
        return self._labels_of_plain_numbers().of_derivative(self._dims, orders, times)


@dataclass(frozen=True, eq=False, repr=False)
class LabelledKernelFit(_Labelled, KernelFit):
    @property
    def _scales(self) -> dict[int, Scale]:
        return dict(self._problem.scales)


@dataclass(frozen=True, eq=False, repr=False)
class LabelledFit(_Labelled, Fit):
    @property
    def _scales(self) -> dict[int, Scale]:
        return dict(zip(self._grid.positions, self._grid.scales, strict=True))

    def _by_slice(self, values: FloatArray) -> Any:
        dims = [self._like.dims[k] for k in self._grid.per]
        if not dims:
            return float(values)
        coords = {
            name: c for name, c in self._like.coords.items() if c.dims and set(c.dims) <= set(dims)
        }
        return xr.DataArray(np.array(values), coords, dims)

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
