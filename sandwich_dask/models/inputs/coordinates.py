"""Coordinates of any kind as floats."""

import datetime as dt
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.models.inputs.widths import Measured, amount_of, factor
from sandwich_dask.options.units import Unit, unit

_SECOND = np.timedelta64(1, "s")
_KINDS = {"number": "numbers", "date": "dates", "duration": "durations", "cftime": "cftime dates"}


@dataclass(frozen=True)
class Scale:
    """How one axis's labels become floats: numbers as they are, and times in seconds.

    Dates and integers count from ``origin``, as a float cannot hold a time in nanoseconds.
    """

    kind: str = "number"  # a key of _KINDS
    origin: int = 0  # for dates, seconds since 1970
    calendar: str | None = None
    unit: str | None = None  # of numbers
    latitudes: tuple[float, float] | None = None  # the array's, for distances along a longitude

    @classmethod
    def of(cls, values: Any, label: str) -> "Scale":
        """The scale that suits ``values``; ``label`` names them in errors."""
        known = values if isinstance(values, Measured) else Measured(values, None)
        values, kind = _classify(values, label)
        first = values.flat[0]
        if kind == "cftime":
            return cls(kind, int(_cf_seconds(values[:1], first.calendar)[0]), first.calendar)
        if kind == "date":
            return cls(kind, 0 if np.isnat(first) else int(first.astype("M8[s]").astype(np.int64)))
        origin = int(first) if values.dtype.kind in "iu" else 0
        return cls(kind, origin, known.calendar, known.unit, known.latitudes)

    @property
    def is_time(self) -> bool:
        return self.kind != "number"

    def floats(self, values: Any, label: str) -> FloatArray:
        """``values`` on this scale. Raises unless they are a finite vector of its kind."""
        if self.is_time and np.asarray(values).dtype.kind in "SU":
            raise InputError(f"{label} are text. Give {_KINDS[self.kind]}, as the axis has.")
        values, kind = _classify(values, label)
        if kind == "cftime" and self.kind == kind and values[0].calendar != self.calendar:
            raise InputError(
                f"{label} use the {values[0].calendar} calendar, but the axis uses "
                f"{self.calendar}. Convert them to that."
            )
        if kind != self.kind:
            raise InputError(
                f"{label} are {_KINDS[kind]}. Give {_KINDS[self.kind]}, as the axis has."
            )
        if kind == "cftime":
            x = _cf_seconds(values, self.calendar) - self.origin
        elif kind == "date":
            seconds = values.astype("M8[s]")
            x = (seconds - np.datetime64(self.origin, "s")) / _SECOND + (values - seconds) / _SECOND
        elif kind == "duration":
            x = _seconds(values, label)
        elif values.dtype.kind in "iu" and abs(self.origin) > 2**52:
            x = values.astype(object) - self.origin
        else:
            x = values.astype(np.float64) - self.origin
        x = np.asarray(x, dtype=np.float64)
        if not np.isfinite(x).all():
            at = int(np.argmin(np.isfinite(x)))
            raise InputError(f"{label} hold {values[at]} at position {at}. Give finite values.")
        return x

    @property
    def step(self) -> Unit | None:
        """What 1 on this scale measures, if that is known."""
        return unit("s" if self.is_time else self.unit, self.calendar)

    def length(self, value: Any, label: str) -> float:
        """A width or a period on this scale: from a number, a duration, or text such as "6mm"."""
        if isinstance(value, dt.timedelta | np.timedelta64):
            durations = np.array([value], "m8[us]" if isinstance(value, dt.timedelta) else None)
            seconds = _seconds(durations, label)[0]
            value = self._converted(seconds, Unit("time", 1.0), "a duration", label)
        elif isinstance(value, str):
            value = self._converted(*amount_of(value, self.calendar, label), repr(value), label)
        if (
            isinstance(value, bool)
            or not isinstance(value, numbers.Real)
            or not 0 < float(value) < np.inf
        ):
            what = "of seconds, or a timedelta" if self.is_time else "in coordinate units"
            raise InputError(f"{label} is {value!r}. Give a positive number {what}.")
        return float(value)

    def _converted(self, amount: float, given: Unit, shown: str, label: str) -> float:
        if self.step and (ratio := factor(given, self.step, self.latitudes, label)):
            return float(amount * ratio)
        own = "times" if self.is_time else f"in {self.unit}" if self.unit else "plain numbers"
        raise InputError(
            f"{label} is {shown}, but the coordinates are {own}. Give a number in their units; "
            "or if it is meant for other dimensions, name those, or smooth along them alone."
        )


def is_coordinate(values: Any) -> bool:
    """Whether the labels are numbers or times, and not text or other categories."""
    try:
        _classify(values, "")
    except InputError:
        return False
    return True


def require_monotonic(x: FloatArray, label: str) -> None:
    steps = np.sign(np.diff(x))
    if len(bad := np.flatnonzero((steps == 0) | (steps != steps[:1]))):
        raise InputError(
            f"{label} must strictly rise or strictly fall, but they repeat or turn at position "
            f"{bad[0] + 1}. Sort the data along that axis, and drop or average repeats."
        )


def _classify(values: Any, label: str) -> tuple[AnyArray, str]:
    if np.ma.is_masked(values):
        raise InputError(f"{label} have masked entries. Give a value for each sample.")
    values = np.atleast_1d(np.asarray(values))
    if values.ndim != 1 or not len(values):
        raise InputError(f"{label} have shape {values.shape}. Give one vector that is not empty.")
    if values.dtype == object:
        if all(hasattr(value, "calendar") for value in values):
            return values, "cftime"
        if all(isinstance(value, dt.date) for value in values):
            values = np.array([_in_utc(value) for value in values], "M8[us]")
        elif all(isinstance(value, dt.timedelta) for value in values):
            values = values.astype("m8[us]")
        elif all(isinstance(value, numbers.Real) for value in values):
            values = values.astype(np.float64)
    kind = {"M": "date", "m": "duration", **dict.fromkeys("iuf", "number")}.get(values.dtype.kind)
    if kind is None:
        raise InputError(
            f"{label} are neither numbers nor times (the first is {values.tolist()[0]!r}). "
            "Give numeric coords, or leave that axis unsmoothed."
        )
    return values, kind


def _in_utc(value: dt.date) -> dt.date:
    if isinstance(value, dt.datetime) and value.tzinfo is not None:
        return value.astimezone(dt.UTC).replace(tzinfo=None)
    return value


def _seconds(durations: AnyArray, label: str) -> FloatArray:
    if np.datetime_data(durations.dtype)[0] in ("Y", "M"):
        raise InputError(
            f"{label}: months and years vary in length. Give days, or text such as '3mo'."
        )
    return np.asarray(durations / _SECOND)


def _cf_seconds(dates: AnyArray, calendar: str | None) -> FloatArray:
    import cftime

    seconds = cftime.date2num(dates, "seconds since 1970-01-01", calendar)
    return np.asarray(seconds, dtype=np.float64)
