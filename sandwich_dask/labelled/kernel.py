"""A kernel fit whose results are labelled."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sandwich_dask.labelled.labels import Labels
from sandwich_dask.models.kernel.api import KernelFit


@dataclass(frozen=True, eq=False, repr=False)
class LabelledKernelFit(KernelFit):
    """Gives DataArrays for arrays, and a dict by dimension for the bandwidth."""

    _like: Labels = field(kw_only=True)

    @property
    def _dims(self) -> list[Any]:
        return [self._like.dims[k] for k in self._smoothers]

    def _by_axis(self, values: Sequence[Any]) -> Any:
        return dict(zip(self._dims, values, strict=True))

    def _as_fitted(self, values: Any) -> Any:
        return self._like.on(values)

    def _as_error(self, values: Any) -> Any:
        return self._like.of_error().on(values)

    def _as_derivative(self, values: Any, orders: Sequence[int]) -> Any:
        times = [scale.is_time for scale in self._problem.scales.values()]
        return self._like.of_derivative(self._dims, orders, times).on(values)
