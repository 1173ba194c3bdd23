"""From the user's options to the checked arguments of each variable's fit. No data is read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sandwich_dask.engine.passes.plan import Plan
from sandwich_dask.errors import InputError, warn
from sandwich_dask.formats.common.axes import map_widths
from sandwich_dask.formats.common.base import Source, Variable
from sandwich_dask.formats.common.tree import RECORD
from sandwich_dask.formats.meaning import in_brief
from sandwich_dask.formats.sources import open_mask
from sandwich_dask.jobs.rounding import hole_value
from sandwich_dask.labelled.derivatives import Step
from sandwich_dask.labelled.selection import given_for, no_axis
from sandwich_dask.models.grid.posed import Posed
from sandwich_dask.models.grid.problem import Problem
from sandwich_dask.models.grid.result.surface import derivative_orders
from sandwich_dask.models.inputs import circle
from sandwich_dask.models.inputs.arguments import Dimensions, as_tuple
from sandwich_dask.models.inputs.marks import parse_marks
from sandwich_dask.models.inputs.options import Options
from sandwich_dask.models.inputs.widths import measured
from sandwich_dask.options.table import OPTIONS, Is, keys
from sandwich_dask.storage.location import Location

# Given a variable and its smoothed dimensions before any plan is made, it may refuse them.
Admit = Callable[[Variable, Sequence[str]], None]
# Attributes that name the file's other arrays, or that tell of an earlier run.
_OF_THE_FILE = ("coordinates", "grid_mapping", "cell_measures", "ancillary_variables", RECORD)


@dataclass(frozen=True)
class Request:
    """How to fit one variable."""

    variable: Variable
    axis: tuple[str, ...]
    posed: Posed
    plan: Plan
    substitutes: Mapping[str, Any]  # coordinates that the user gave, by dimension
    steps: Sequence[Step]  # of the derivative, if one is asked for: one for each of ``axis``
    hole: float | None  # the number that a result in ``dtype`` holds at missing cells, if any

    @property
    def problem(self) -> Problem:
        return self.posed.problem


def requests_for(
    source: Source, settings: Mapping[str, Any], admit: Admit = lambda *_: None
) -> list[Request]:
    """One request for each variable to smooth. A mask or weights that are stored is a Location."""
    if settings["dim"] is not None and settings["axis"] is not None:
        raise InputError("dim and axis both say what to smooth along. Give only one.")
    names = [str(name) for name in as_tuple(settings["var"])]
    variables = source.variables(names, [str(dim) for dim in as_tuple(settings["dim"])])
    if not names and settings["dim"] is None:
        # As in the accessor, a variable that lies along ``per`` alone passes through.
        per = set(as_tuple(settings["per"]))
        variables = [v for v in variables if set(v.default_dims) - per] or variables
    every_dim = {dim for variable in variables for dim in variable.dims}
    requests = []
    for variable in variables:
        try:
            requests.append(_request(variable, settings, every_dim - set(variable.dims), admit))
        except InputError as error:
            if len(variables) == 1:
                raise
            raise InputError(f"Variable {variable.name!r}: {error}") from error
    for other in requests[1:]:
        _require_same_meaning(settings, requests[0], other)
    return requests


def reported(requests: Sequence[Request]) -> dict[str, Any]:
    """The fields of a report that are known before any fit."""
    named = {request.variable.name: request for request in requests}
    return {
        "plans": {name: request.plan for name, request in named.items()},
        "read_as": {
            name: in_brief(r.variable, r.axis, parse_marks(r.problem.options.missing))
            for name, r in named.items()
        },
        "left_out": tuple(dict.fromkeys(line for r in requests for line in r.variable.left_out)),
    }


def _require_same_meaning(settings: Mapping[str, Any], first: Request, other: Request) -> None:
    """Refuse values that go by position, if that would give them to different dimensions."""
    for option in (*keys(Is.BY_AXIS), *keys(Is.BY_CELL)):
        value = settings[option]
        if Is.BY_CELL in OPTIONS[option].kind:
            ndim = 0 if hasattr(value, "dims") else len(getattr(value, "shape", ()))
            along = [r.variable.dims[-ndim:] if ndim else () for r in (first, other)]
        else:
            in_order = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
            along = [r.axis if in_order else () for r in (first, other)]
        if along[0] != along[1]:
            raise InputError(
                f"{option} is given by position, which means {along[0]} in variable "
                f"{first.variable.name!r} and {along[1]} in {other.variable.name!r}. Give it by "
                "the dimensions' names, or choose with --var."
            )


def _request(
    variable: Variable, settings: Mapping[str, Any], foreign: set[str], admit: Admit
) -> Request:
    """``foreign`` are the dimensions that only other variables have; options for those pass by."""
    every = Dimensions(variable.data.shape, variable.dims, ())

    def named(option: str) -> tuple[str, ...]:
        given = [_key(key, variable) for key in as_tuple(settings[option]) if key not in foreign]
        return tuple(variable.dims[k] for k in every.positions(given, option))

    def own(value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        return {_key(key, variable): item for key, item in value.items() if key not in foreign}

    per = named("per")
    if settings["dim"] is None and settings["axis"] is None:
        free = {dim: variable.notes.get(dim, "") for dim in variable.dims if dim not in per}
        asked = given_for(free, (settings[key] for key in keys(Is.BY_AXIS) if key != "coords"))
        listed = [dim for dim in asked if free[dim] and dim in variable.roles]
        axis = tuple(dim for dim in free if dim in (*variable.default_dims, *listed))
        if variable.dims and not (variable.default_dims or listed):
            raise no_axis(variable.notes, "--dim")
    else:
        axis = named("dim" if settings["axis"] is None else "axis")
    if variable.affine is not None and as_tuple(settings["dim"]) == ("t",):
        axis = (*variable.default_dims, *axis)  # to a scan, "t" adds time
    if settings["per"] is None or as_tuple(settings["per"]):
        per += tuple(dim for dim in variable.default_per if dim not in (*axis, *per))

    admit(variable, axis)
    options = {name: settings[name] for name in keys(Is.FIT | Is.RESULT)}
    options |= {name: own(settings[name]) for name in keys(Is.FIT | Is.BY_AXIS)}
    options |= {name: _on_grid(settings, name, variable) for name in keys(Is.BY_CELL)}
    options |= {"dims": variable.dims, "per": per}
    given = Dimensions.parse(variable.data.shape, variable.dims, axis).vectors(options["coords"])
    substitutes = {dim: x for dim, x in zip(axis, given, strict=True) if x is not None}
    attrs = {dim: variable.coord_attrs.get(dim, {}) for dim in variable.coords}
    attrs |= {dim: getattr(x, "attrs", {}) for dim, x in substitutes.items()}
    units = {**variable.units, **{dim: attrs[dim].get("units") for dim in substitutes}}
    calendars = {dim: of_dim.get("calendar") for dim, of_dim in attrs.items()}
    options["coords"] = measured({**variable.coords, **substitutes}, units, calendars)
    if not substitutes:
        options["fwhm"] = map_widths(options["fwhm"], variable, axis)
    posed = Posed.of(variable.data, axis, Options(**options), variable.valid, variable.turn)
    if variable.turn and (settings["standard_error"] or settings["derivative"] is not None):
        raise circle.refusal()
    if doubt := variable.notes.get(""):
        warn(f"{repr(variable.name) if variable.name else 'The array'}: {doubt}")
    plan, grid = posed.plan(), posed.problem.grid
    steps = []
    if (derivative := settings["derivative"]) is not None:
        if isinstance(derivative, Mapping) and (lacks := [d for d in foreign if derivative.get(d)]):
            raise InputError(
                f"derivative names {min(lacks)!r}, which this variable lacks. Choose those that "
                "have it with --var."
            )
        orders = derivative_orders(grid, own(derivative))
        for dim, order, scale in zip(axis, orders, grid.scales, strict=True):
            steps.append(Step(dim, order, scale.is_time, attrs.get(dim)))
    return Request(
        variable,
        axis,
        posed,
        plan,
        substitutes,
        steps,
        hole_value(settings["dtype"], posed, variable.no_data),
    )


def _key(key: Any, variable: Variable) -> Any:
    """A position that came as text, as all do from a command line, as a number."""
    is_position = isinstance(key, str) and key.removeprefix("-").isdecimal()
    return int(key) if is_position and key not in variable.dims else key


def _on_grid(settings: Mapping[str, Any], option: str, variable: Variable) -> Any:
    if isinstance(value := settings[option], Location):
        stored = open_mask(value, variable, bool(settings["axes"]))
        return stored != 0 if option == "mask" else stored
    whole = variable.whole or variable
    if hasattr(value, "dims"):
        from sandwich_dask.labelled.labels import aligned

        on_part = all(
            value.sizes.get(d, n) == n
            for d, n in zip(variable.dims, variable.data.shape, strict=True)
        )
        value = aligned(value, as_labelled(variable if on_part else whole, {}), option)
    if variable.region is None or not (shape := getattr(value, "shape", ())):
        return value
    cuts = zip(shape[::-1], whole.data.shape[::-1], variable.region[::-1], strict=False)
    return value[tuple(part if n == full else slice(None) for n, full, part in cuts)[::-1]]


def as_labelled(variable: Variable, substitutes: Mapping[str, Any]) -> Any:
    """A DataArray with the variable's labels, and no values."""
    import xarray as xr

    coords = {}
    for dim, x in variable.coords.items():
        attrs = {"units": variable.units[dim]} if dim in variable.units else {}
        attrs |= variable.coord_attrs.get(dim, {})
        stale = ("bounds", *(("units", "calendar") if x.dtype.kind in "mMO" else ()))
        coords[dim] = dim, x, {key: value for key, value in attrs.items() if key not in stale}
    coords |= {dim: (dim, np.asarray(x), getattr(x, "attrs", {})) for dim, x in substitutes.items()}
    blank = np.broadcast_to(False, variable.data.shape)
    own = {key: value for key, value in variable.attrs.items() if key not in _OF_THE_FILE}
    return xr.DataArray(blank, coords, variable.dims, variable.name or None, own)
