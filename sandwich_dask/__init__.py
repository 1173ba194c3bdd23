"""Smooth arrays too large for memory, with the amount of smoothing chosen from the data."""

import importlib
from typing import TYPE_CHECKING, Any

from wrapt import register_post_import_hook

from sandwich_dask.errors import (
    ConvergenceWarning,
    InputError,
    KnotsWarning,
    MemoryWarning,
    SandwichError,
    SandwichWarning,
    TransientError,
    UndersmoothingWarning,
)

if TYPE_CHECKING:
    from sandwich_dask.jobs.api import smooth_store
    from sandwich_dask.jobs.report import Report
    from sandwich_dask.labelled.loading import load_fit
    from sandwich_dask.models.covariance import CovarianceFit, fit_covariance
    from sandwich_dask.models.grid.api import fit, smooth
    from sandwich_dask.models.grid.result.fit import Fit
    from sandwich_dask.models.kernel.api import KernelFit, kernel_fit, kernel_smooth
    from sandwich_dask.models.points.api import fit_points
    from sandwich_dask.models.points.fit import PointFit

__all__ = [
    "ConvergenceWarning",
    "CovarianceFit",
    "Fit",
    "InputError",
    "KernelFit",
    "KnotsWarning",
    "MemoryWarning",
    "PointFit",
    "Report",
    "SandwichError",
    "SandwichWarning",
    "TransientError",
    "UndersmoothingWarning",
    "fit",
    "fit_covariance",
    "fit_points",
    "kernel_fit",
    "kernel_smooth",
    "load_fit",
    "smooth",
    "smooth_store",
]

# Imported on first use, so that `sandwich --help` and a cluster's workers start quickly.
_HOMES = {
    "CovarianceFit": "models.covariance",
    "Fit": "models.grid.result.fit",
    "KernelFit": "models.kernel.api",
    "PointFit": "models.points.fit",
    "Report": "jobs.report",
    "fit": "models.grid.api",
    "fit_covariance": "models.covariance",
    "fit_points": "models.points.api",
    "kernel_fit": "models.kernel.api",
    "kernel_smooth": "models.kernel.api",
    "load_fit": "labelled.loading",
    "smooth": "models.grid.api",
    "smooth_store": "jobs.api",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("sandwich-dask")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _accessor(obj: Any) -> Any:
    from sandwich_dask.labelled.accessor import SandwichAccessor

    return SandwichAccessor(obj)


def _register(xarray: Any) -> None:
    xarray.register_dataarray_accessor("sandwich")(_accessor)
    xarray.register_dataset_accessor("sandwich")(_accessor)


register_post_import_hook(_register, "xarray")
