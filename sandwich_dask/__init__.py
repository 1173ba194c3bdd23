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
    from sandwich_dask.models.fit import Fit
    from sandwich_dask.models.grid import fit, smooth

__all__ = [
    "ConvergenceWarning",
    "Fit",
    "InputError",
    "KnotsWarning",
    "MemoryWarning",
    "Report",
    "SandwichError",
    "SandwichWarning",
    "TransientError",
    "UndersmoothingWarning",
    "fit",
    "load_fit",
    "smooth",
    "smooth_store",
]

# Imported on first use, so that `sandwich --help` and a cluster's workers start quickly.
_HOMES = {
    "Fit": "models.fit",
    "Report": "jobs.report",
    "fit": "models.grid",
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
