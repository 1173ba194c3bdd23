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
    from sandwich_dask.jobs.report import Report
    from sandwich_dask.jobs.store import smooth_store
    from sandwich_dask.labelled.loading import load_fit
    from sandwich_dask.models.covariance import CovarianceFit, fit_covariance
    from sandwich_dask.models.fit import Fit
    from sandwich_dask.models.grid import fit, smooth
    from sandwich_dask.models.kernel import KernelFit, kernel_fit, kernel_smooth
    from sandwich_dask.models.point_fit import PointFit
    from sandwich_dask.models.points import fit_points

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
    "Fit": "models.fit",
    "KernelFit": "models.kernel",
    "PointFit": "models.point_fit",
    "Report": "jobs.report",
    "fit": "models.grid",
    "fit_covariance": "models.covariance",
    "fit_points": "models.points",
    "kernel_fit": "models.kernel",
    "kernel_smooth": "models.kernel",
    "load_fit": "labelled.loading",
    "smooth": "models.grid",
    "smooth_store": "jobs.store",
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
