"""The evenly spaced axes of an image: what each is, and the variable that they make."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, get_args

import numpy as np

from sandwich_dask.errors import InputError, warn
from sandwich_dask.formats.common.base import LazyArray, Variable
from sandwich_dask.formats.common.reading import Region
from sandwich_dask.formats.common.units import SECOND, Unit, common_length, unit_of
from sandwich_dask.formats.common.views import checked_names, crop
from sandwich_dask.labelled.axes import Role

_NAMES: dict[Role, tuple[str, ...]] = {
    "space": ("x", "y", "z", "depth", "slice", "plane"),
    "time": ("t", "time", "frame"),
    "channel": ("c", "s", "e", "channel", "channels", "band"),
    "category": ("r", "n", "m", "position", "member", "series"),
}


def role_of(name: str) -> Role | None:
    return next((role for role, names in _NAMES.items() if name.lower() in names), None)


@dataclass(frozen=True)
class Axis:
    name: str
    role: Role | None
    step: float | None = None  # None where the file states none
    unit: str | None = None  # as the file spells it
    origin: float = 0.0  # where the first cell's centre lies

    @classmethod
    def stated(
        cls, name: str, step: float | None = None, unit: str | None = None, origin: float = 0.0
    ) -> "Axis":
        """An axis whose name tells its role. Writers put 0 for a step that they do not know."""
        if step is None or not 0 < abs(step) < math.inf:
            return cls(name, role_of(name))
        return cls(name, role_of(name), float(step), unit, float(origin))

    def from_cell(self, start: int) -> "Axis":
        return replace(self, origin=self.origin + start * (self.step or 1))


def number(value: Any, key: str, where: str) -> float:
    """A number of a file's metadata, or an error that names its key."""
    try:
        if math.isfinite(parsed := float(value)):
            return parsed
    except (TypeError, ValueError):
        pass
    raise InputError(f"{key} of {where} is {value!r:.60}. Make it a finite number.")


def renamed(
    axes: Sequence[Axis], names: Sequence[str], where: str, spare: Sequence[Axis] = ()
) -> tuple[Axis, ...]:
    """``axes`` under new names. One that changes its role takes the step stated for its new name.

    ``spare`` are axes for which the file states a step, though it does not have them.
    """
    known = {axis.name: axis for axis in (*spare, *axes)}
    names = checked_names(names, [axis.name for axis in axes], where)
    return tuple(
        replace(axis, name=name)
        if role_of(name) is None or role_of(name) == axis.role
        else known.get(name, Axis.stated(name))
        for axis, name in zip(axes, names, strict=True)
    )


def variable_on(
    name: str,
    data: LazyArray,
    axes: Sequence[Axis],
    region: Region | None = None,
    length: Unit | None = None,
    **fields: Any,
) -> Variable:
    """Space is smoothed, in one unit of ``length`` on all axes. Time is in seconds."""
    length = length or common_length([axis.unit for axis in axes if axis.role == "space"])
    coords, units = {}, {}
    for axis, size in zip(axes, data.shape, strict=True):
        if axis.step is None:
            continue
        given, scale = unit_of(axis.unit), 1.0
        if wanted := given and (SECOND if given.is_time else length or given):
            units[axis.name], scale = wanted.short, given.size / wanted.size if given else 1
        elif axis.unit:
            units[axis.name] = axis.unit
        coords[axis.name] = (axis.origin + np.arange(size) * axis.step) * scale
    roles = {axis.name: axis.role for axis in axes if axis.role}
    dims = tuple(axis.name for axis in axes)
    space, channels = (tuple(d for d in dims if roles.get(d) == r) for r in ("space", "channel"))
    whole = Variable(name, data, dims, coords, space, channels, roles=roles, units=units)
    whole = replace(whole, **fields)
    if region is None:
        return whole
    cut, affine = dict(zip(dims, region, strict=True)), whole.affine
    if affine is not None:
        affine = affine.copy()
        affine[:, 3] = affine @ [*(*(part.start for part in region), 0, 0)[:3], 1]
    coords = {dim: values[cut[dim]] for dim, values in coords.items()}
    return replace(
        whole, data=crop(data, region), coords=coords, affine=affine, whole=whole, region=region
    )


def map_widths(fwhm: Any, variable: Variable, smoothed: Sequence[str]) -> Any:
    """``fwhm``, in the map's units. A bare number that can count pixels does, as in release 0.1."""
    if not variable.on_map or fwhm is None:
        return fwhm
    values = fwhm if isinstance(fwhm, list | tuple) else [fwhm] * len(smoothed)
    given = dict(fwhm if isinstance(fwhm, Mapping) else zip(smoothed, values, strict=False))
    steps = {d: abs(x[1] - x[0]) for d, x in variable.coords.items() if d in given and len(x) > 1}
    counts = (
        isinstance(given[d], Real) and 1 <= given[d] < len(variable.coords[d]) / 2 for d in steps
    )
    if not all(counts) or set(steps.values()) <= {1}:
        return fwhm
    warn(
        f"fwhm has no unit, and is taken to count pixels, which are {min(steps.values()):.4g} wide "
        "in the map's units. For a distance, give its unit, as in '60m' or '0.5deg'."
    )
    return given | {dim: given[dim] * step for dim, step in steps.items()}


def describe(axes: Sequence[Axis]) -> dict[str, Any]:
    """``axes`` as JSON, for a format that has no words of its own for them."""
    return {
        "spacing": {axis.name: axis.step for axis in axes if axis.step},
        "spacing_units": {axis.name: axis.unit for axis in axes if axis.step and axis.unit},
        "origin": {axis.name: axis.origin for axis in axes if axis.origin},
        "roles": {axis.name: axis.role for axis in axes},
    }


def described(dims: Sequence[str], attrs: Mapping[str, Any], where: str) -> tuple[Axis, ...]:
    """The axes that ``describe`` wrote down."""
    for key in ("spacing", "spacing_units", "origin", "roles"):
        if not isinstance(attrs.get(key, {}), dict):
            raise InputError(f"{key} of {where} is {attrs[key]!r:.60}. Give a value by dimension.")
    axes = []
    for dim in dims:
        step, origin = (
            number(attrs.get(key, {}).get(dim, 0), key, where) for key in ("spacing", "origin")
        )
        role = attrs.get("roles", {}).get(dim, role_of(dim))
        unit = str(attrs.get("spacing_units", {}).get(dim) or "") or None
        axes.append(Axis(dim, role if role in get_args(Role) else None, step or None, unit, origin))
    return tuple(axes)
