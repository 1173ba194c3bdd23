"""What a variable is taken to be, in words, so that a wrong guess is seen at once."""

from collections.abc import Sequence

import numpy as np

from sandwich_dask.formats.common.base import Variable
from sandwich_dask.models.inputs.coordinates import Scale

ANGLES = "directions, smoothed on the circle"
_DURATIONS = {"days": 86400, "h": 3600, "min": 60}


def in_brief(variable: Variable, smoothed: Sequence[str], given: Sequence[float] = ()) -> str:
    """One line, for a run's summary. ``given`` are the user's marks of missing cells."""

    def axis(dim: str) -> str:
        notes = [
            variable.roles.get(dim),
            spacing(variable, dim) * (dim in smoothed),
            variable.notes.get(dim),
        ]
        if dim not in variable.default_dims and variable.notes.get(dim):
            notes = notes[1:]
        return f"{dim} ({said})" if (said := ", ".join(filter(None, notes))) else dim

    parts = [f"smoothed along {', '.join(map(axis, smoothed))}"]
    if carried := [axis(dim) for dim in variable.dims if dim not in smoothed]:
        parts.append(f"carried along {', '.join(carried)}")
    parts += [ANGLES] * bool(variable.turn)
    return "; ".join([*parts, f"missing cells: {missing(variable, given)}"])


def missing(variable: Variable, given: Sequence[float] = ()) -> str:
    marks = [f"the value {value:g}" for value in given]
    marks += [*variable.missing, *["NaN"] * (variable.data.dtype.kind == "f")]
    return ", ".join(dict.fromkeys(marks)) or "none declared"


def spacing(variable: Variable, dim: str) -> str:
    """The step along ``dim`` with its unit, or the least and the greatest. Empty if unknown."""
    is_listed = variable.roles.get(dim) in ("channel", "category") and dim not in variable.units
    if len(values := variable.coords.get(dim, ())) < 2 or is_listed:
        return ""
    try:
        scale = Scale.of(values, dim)
        steps = np.diff(scale.floats(values, dim))
    except ValueError:
        return "coordinates with holes"
    if (steps <= 0).any() and (steps >= 0).any():
        return "coordinates out of order"
    steps, unit = np.abs(steps), variable.units.get(dim, "")
    unit = "" if unit == "1" else unit
    if scale.is_time:
        fitting = (name for name, seconds in _DURATIONS.items() if steps.min() >= seconds)
        unit = next(fitting, "s")
        steps = steps / _DURATIONS.get(unit, 1)
    low, high = steps.min(), steps.max()
    step = _short(steps.mean()) if high - low <= 1e-3 * high else f"{_short(low)} to {_short(high)}"
    calendar = f" of the {scale.calendar} calendar" if scale.calendar else ""
    return f"every {step} {unit}".rstrip() + calendar


def _short(step: float) -> str:
    return f"{step:.0f}" if 1e3 <= step < 1e9 else f"{step:.4g}"
