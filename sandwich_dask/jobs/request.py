"""From the user's options to the checked arguments of each variable's fit. No data is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sandwich_dask.engine.plan import Plan
from sandwich_dask.errors import InputError
from sandwich_dask.formats.base import Source, Variable
from sandwich_dask.formats.registry import open_mask
from sandwich_dask.models import grid
from sandwich_dask.models.arguments import Dimensions, as_tuple
from sandwich_dask.models.problem import Options, pose
from sandwich_dask.models.surface import derivative_orders
from sandwich_dask.storage.location import Location

_PER_AXIS = ("coords", "knots", "degree", "penalty_order", "basis", "period", "lam", "edf", "fwhm")
_PER_FIT = ("criterion", "inflation", "robust", "fill")
FIT_SETTINGS = ("var", "dim", "axis", *_PER_AXIS, *_PER_FIT, "mask", "weights", "per")


@dataclass(frozen=True)
class Request:
    """How to fit one variable: ``grid.fit(variable.data, axis, **options)``."""

    variable: Variable
    axis: tuple[str, ...]
    options: Mapping[str, Any]
    plan: Plan
    derivative: list[int] | None  # the order along each of ``axis``


def requests_for(source: Source, settings: Mapping[str, Any]) -> list[Request]:
    """One request for each variable to smooth. A mask or weights that are stored is a Location."""
    if settings["dim"] is not None and settings["axis"] is not None:
        raise InputError("dim and axis both say what to smooth along. Give only one.")
    names = [str(name) for name in as_tuple(settings["var"])]
    variables = source.variables(names, [str(dim) for dim in as_tuple(settings["dim"])])
    every_dim = {dim for variable in variables for dim in variable.dims}
    requests = []
    for variable in variables:
        try:
            requests.append(_request(variable, settings, every_dim - set(variable.dims)))
        except InputError as error:
            if len(variables) == 1:
                raise
            raise InputError(f"Variable {variable.name!r}: {error}") from error
    return requests


def _request(variable: Variable, settings: Mapping[str, Any], foreign: set[str]) -> Request:
    """``foreign`` are the dimensions that only other variables have; options for those pass by."""
    every = Dimensions(variable.data.shape, variable.dims, ())

    def named(option: str) -> tuple[str, ...]:
        keys = [_key(key, variable) for key in as_tuple(settings[option]) if key not in foreign]
        return tuple(variable.dims[k] for k in every.positions(keys, option))

    def own(value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        return {_key(key, variable): item for key, item in value.items() if key not in foreign}

    per = named("per")
    if settings["dim"] is None and settings["axis"] is None:
        axis = tuple(dim for dim in variable.default_dims if dim not in per)
    else:
        axis = named("dim" if settings["axis"] is None else "axis")
    if variable.affine is not None and as_tuple(settings["dim"]) == ("t",):
        axis = (*variable.default_dims, *axis)  # to a scan, "t" adds time
    if settings["per"] is None or as_tuple(settings["per"]):
        per += tuple(dim for dim in variable.default_per if dim not in (*axis, *per))

    options = {name: own(settings[name]) for name in _PER_AXIS}
    options |= {name: settings[name] for name in _PER_FIT}
    options |= {name: _on_grid(settings[name], name, variable) for name in ("mask", "weights")}
    options |= {"dims": variable.dims, "per": per}
    options["coords"] = _coords(variable, axis, options["coords"])
    plan = grid.plan(variable.data, axis, **options)

    orders = None
    if settings["derivative"] is not None:
        posed = pose(variable.data, axis, Options(**options))
        orders = derivative_orders(posed.grid, own(settings["derivative"]))
    return Request(variable, axis, options, plan, orders)


def _key(key: Any, variable: Variable) -> Any:
    """A position that came as text, as all do from a command line, as a number."""
    is_position = isinstance(key, str) and key.removeprefix("-").isdecimal()
    return int(key) if is_position and key not in variable.dims else key


def _coords(variable: Variable, axis: Sequence[str], given: Any) -> dict[str, Any]:
    """The source's coordinates, but the user's where there are any."""
    vectors = Dimensions.parse(variable.data.shape, variable.dims, axis).vectors(given)
    pairs = zip(axis, vectors, strict=True)
    return {dim: variable.coords.get(dim) if vector is None else vector for dim, vector in pairs}


def _on_grid(value: Any, option: str, variable: Variable) -> Any:
    if isinstance(value, Location):
        stored = open_mask(value, variable)
        return stored != 0 if option == "mask" else stored
    if not hasattr(value, "dims"):
        return value

    import xarray as xr

    from sandwich_dask.labelled.labels import aligned

    blank = np.broadcast_to(False, variable.data.shape)
    return aligned(value, xr.DataArray(blank, dict(variable.coords), variable.dims), option)
