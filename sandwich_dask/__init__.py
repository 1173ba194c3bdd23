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
    from sandwich_dask.maths.noise.record import Noise
    from sandwich_dask.models.covariance import CovarianceFit, fit_covariance
    from sandwich_dask.models.grid.api import estimate_noise, fit, smooth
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
    "Noise",
    "PointFit",
    "Report",
    "SandwichError",
    "SandwichWarning",
    "TransientError",
    "UndersmoothingWarning",
    "estimate_noise",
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
    "jobs.api": ("smooth_store",),
    "jobs.report": ("Report",),
    "labelled.loading": ("load_fit",),
    "maths.noise.record": ("Noise",),
    "models.covariance": ("CovarianceFit", "fit_covariance"),
    "models.grid.api": ("estimate_noise", "fit", "smooth"),
    "models.grid.result.fit": ("Fit",),
    "models.kernel.api": ("KernelFit", "kernel_fit", "kernel_smooth"),
    "models.points.api": ("fit_points",),
    "models.points.fit": ("PointFit",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("sandwich-dask")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


class _Accessor:
    """As xarray's own descriptor, but it imports the class on first use."""

    def __get__(self, obj: Any, cls: type) -> Any:
        from sandwich_dask.labelled.accessor import SandwichAccessor

        return SandwichAccessor if obj is None else SandwichAccessor(obj)


def _register(xarray: Any) -> None:
    xarray.DataArray.sandwich = xarray.Dataset.sandwich = xarray.DataTree.sandwich = _Accessor()


register_post_import_hook(_register, "xarray")
