"""Turn a flag's text, or a job file's TOML value, into an argument of `smooth_store`.

These check the kind of a value. Whether it suits the data is for the library to say.
"""

import math
import re
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

from sandwich_dask.errors import InputError
from sandwich_dask.options import units

Parse = Callable[[Any], Any]

FIELD = re.compile(r"\{(name|stem|parent)\}")  # in a path, a part of each source's own

# These become timedeltas, as the fingerprints of stored jobs hold them so.
_TIME_UNITS = {
    "ms": "milliseconds",
    "s": "seconds",
    "min": "minutes",
    "h": "hours",
    "d": "days",
    "w": "weeks",
}


def text(value: object) -> str:
    if not isinstance(value, str):
        raise InputError("it must be text. Put it in quotes.")
    if not value.strip():
        raise InputError("it is empty. Give a value, or leave it out.")
    return value


def paths(value: object) -> str | tuple[str, ...]:
    given = tuple(map(text, value if isinstance(value, list) and value else [value]))
    return given[0] if len(given) == 1 else given


def switch(value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{value!r} is neither true nor false. Write one of them, without quotes.")
    return value


def number(value: object) -> float:
    try:
        parsed = float(str(value))
    except ValueError:
        parsed = math.nan
    if math.isnan(parsed):
        raise InputError(f"{value!r} is not a number. Write one as in 5, 0.25 or 1e-3.")
    return parsed


def integer(value: object) -> int:
    try:
        return int(str(value))
    except ValueError:
        raise InputError(f"{value!r} is not a whole number. Write one as in 4.") from None


def length(value: object) -> float | timedelta | str:
    """A number in the coordinate's own units, or one with a unit, such as ``6mm`` or ``30d``."""
    if (parts := units.split(str(value))) is None:
        return number(value)
    amount, name = number(parts[0]), parts[1].lower()
    if units.unit(name) is None:
        raise InputError(
            f"{value!r} has an unknown unit. Give a bare number in the coordinate's own units, "
            "or one with nm, um, mm, m, km, deg, hPa, ms, s, min, h, d, w, mo or y."
        )
    if name not in _TIME_UNITS:
        return "".join(parts)
    try:
        return timedelta(**{_TIME_UNITS[name]: amount})
    except OverflowError:
        raise InputError(f"{value!r} is too long. Give it as a number of seconds.") from None


def size(value: object) -> int | str:
    """Bytes, or text such as ``4GB`` for the library to read."""
    return value if isinstance(value, int) and not isinstance(value, bool) else text(value)


def choice(*known: str) -> Parse:
    def parse(value: object) -> str:
        word = str(value).strip().lower()
        if word not in known:
            raise InputError(f"{value!r} is not known. Give one of {', '.join(known)}.")
        return word

    return parse


def names(value: object) -> tuple[str, ...]:
    """A list of names, or text in which commas part them."""
    if value == []:
        return ()
    if isinstance(value, list):
        return tuple(text(name) for name in value)
    return tuple(text(name).strip() for name in text(value).split(","))


def numbers(value: object) -> tuple[float, ...]:
    """One number, a list, or text in which commas part them. ``nan`` is always missing."""
    given = value if isinstance(value, list) else str(value).split(",")
    return tuple(number(item) for item in given if str(item).strip().lower() != "nan")


def _ends(value: object, parse: Parse, example: str) -> tuple[Any, Any]:
    if isinstance(value, slice) and value.step in (None, 1):
        value = value.start, value.stop
    ends = value if isinstance(value, list | tuple) else str(value).split(":")
    if len(ends) != 2:
        raise InputError(
            f"{value!r} is not a range of a start and an end. Write one as in {example}."
        )
    low, high = (None if str(end).strip().lower() in ("", "none") else parse(end) for end in ends)
    return low, high


def limits(value: object) -> tuple[float | None, float | None]:
    """``low:high``, or a list of two. An end may be left empty."""
    return _ends(value, number, "0:100, 0: or :1")


def outside(value: object) -> str | float:
    word = str(value).strip().lower()
    try:
        return word if word in ("nan", "zero", "source") else number(value)
    except InputError:
        raise InputError(f"{value!r} is not known. Give nan, zero, source or a number.") from None


def region(value: object) -> dict[str, slice]:
    """``z=100:164,y=0:512``, or a table of ranges. Without names they go by position."""
    given = _split_axes(value) if isinstance(value, str) else value
    if not isinstance(given, Mapping):
        given = dict(enumerate(given if isinstance(given, list | tuple) else [given]))
    return {str(dim): slice(*_ends(part, integer, "z=100:164")) for dim, part in given.items()}


def axes(value: object) -> tuple[str, ...]:
    """As `names`, but text with no comma has a letter for each axis. ``time,`` is one name."""
    if not isinstance(value, str):
        return names(value)
    return names(value.removesuffix(",")) if "," in value else tuple(text(value).strip())


def per_axis(parse: Parse, value: object) -> Any:
    """Extend ``parse`` to ``5``, ``5,auto,2`` and ``z=5,y=2``, and to TOML's lists and tables."""

    def one(item: object) -> Any:
        return None if isinstance(item, str) and item.strip().lower() == "auto" else parse(item)

    if isinstance(value, str):
        value = _split_axes(value)
    if isinstance(value, dict):
        return {name: one(item) for name, item in value.items()}
    return tuple(map(one, value)) if isinstance(value, list) else one(value)


def _split_axes(value: str) -> str | list[str] | dict[str, str]:
    # The library's advice spells a sequence as Python does, and users paste it.
    if value.startswith("(") and value.endswith(")"):
        return value[1:-1].removesuffix(",").split(",")
    items = value.split(",")
    if "=" not in value:
        return items if len(items) > 1 else value
    if not all("=" in item for item in items):
        raise InputError(f"{value!r} names only some of its values. Write 5,2 or z=5,y=2.")
    named = {name.strip(): item for name, _, item in (item.rpartition("=") for item in items)}
    if len(named) < len(items):
        raise InputError(f"{value!r} names a dimension twice. Give each one value.")
    return named


def settings(value: object) -> dict[str, Any]:
    """A table, or a list of ``KEY=VALUE``. They may be secret, so no error quotes them."""
    if isinstance(value, dict):
        return value
    if not isinstance(value, list) or not all(re.match(r"[^=]+=", str(pair)) for pair in value):
        raise InputError("each option needs a key and a value, as in region=eu-west-1.")
    pairs = (str(pair).split("=", 1) for pair in value)
    return {key: {"true": True, "false": False}.get(item.lower(), item) for key, item in pairs}


def moment(value: str) -> datetime:
    """An ISO date or time, ``today`` or ``yesterday``. Without an offset it is in UTC."""
    days_back = {"today": 0, "yesterday": 1}.get(value.lower())
    if days_back is not None:
        return datetime.now(UTC) - timedelta(days=days_back)
    try:
        parsed = datetime.fromisoformat(value)
    except ValueError:
        raise InputError(
            f"{value!r} is not a date. Write 2026-01-31, 2026-01-31T06:00, today or yesterday."
        ) from None
    return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)
