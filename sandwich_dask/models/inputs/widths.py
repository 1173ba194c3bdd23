"""Widths and periods that carry a unit, in the units of their axis."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sandwich_dask.errors import InputError, warn
from sandwich_dask.options.units import Unit, split, unit

_METRES_A_DEGREE = 111_195.0  # of a great circle, at the Earth's mean radius
_UNEVEN = 1.25  # the ratio of widths on the ground that deserves a warning


@dataclass(frozen=True, eq=False)
class Measured:
    """A coordinate's values, with what is needed to measure along it."""

    values: Any
    unit: str | None
    calendar: str | None = None
    latitudes: tuple[float, float] | None = None  # the lowest and the highest of the array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.asarray(self.values, dtype)


def measured(
    coords: Mapping[Any, Any], units: Mapping[Any, Any], calendars: Mapping[Any, Any]
) -> dict[Any, Any]:
    """``coords``, each with its unit if it has one. All three are by dimension."""
    known = {dim: x for dim, x in coords.items() if x is not None and units.get(dim)}
    north = [x for dim, x in known.items() if getattr(unit(str(units[dim])), "bearing", "") == "n"]
    latitudes = (float(np.min(north[0])), float(np.max(north[0]))) if north else None
    return dict(coords) | {
        dim: Measured(x, str(units[dim]), calendars.get(dim), latitudes) for dim, x in known.items()
    }


def amount_of(text: str, calendar: str | None, label: str) -> tuple[float, Unit]:
    """The number and the unit of text such as ``6mm``."""
    number, name = split(text) or ("", "")
    try:
        if known := unit(name, calendar):
            return float(number), known
    except ValueError:
        pass
    raise InputError(
        f"{label} is {text!r}. Give a number in coordinate units, or text with a unit, as in "
        "'2um', '6mm', '200km', '5deg', '6h', '3mo' or '30y'."
    )


def factor(
    given: Unit, own: Unit, latitudes: tuple[float, float] | None, label: str
) -> float | None:
    """How many of ``own`` make one of ``given``, or None if the two do not fit."""
    if given.kind == own.kind:
        return given.size / own.size
    if given.kind != "length" or not own.bearing or (own.bearing == "e" and latitudes is None):
        return None
    degrees = given.size / _METRES_A_DEGREE
    if own.bearing == "n" or latitudes is None:
        return degrees
    middle = sum(latitudes) / 2
    there, *ends = (math.cos(math.radians(latitude)) for latitude in (middle, *latitudes))
    if min(ends) * _UNEVEN < there or max(ends) > there * _UNEVEN:
        farthest = max(latitudes, key=abs)
        warn(
            f"{label} holds at latitude {middle:.3g}. It is one angle on every row, so at latitude "
            f"{farthest:.3g} it is {min(ends) / there:.0%} as long. To avoid that, smooth bands of "
            "latitude apart, or give it in degrees."
        )
    return degrees / there
