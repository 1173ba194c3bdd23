"""Turn a flag's text, or a job file's TOML value, into an argument of `smooth_store`.

These check the kind of a value. Whether it suits the data is for the library to say.
"""

import math
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

from sandwich_dask.errors import InputError

Parse = Callable[[Any], Any]

# No "m", "mo" or "y": the first could be metres, and the others have no fixed length.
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


def length(value: object) -> float | timedelta:
    """A number in the coordinate's own units, or a time such as ``30d``."""
    match = re.fullmatch(r"(.*[\d.])\s*([^\W\d]+)", str(value).strip())
    if match is None:
        return number(value)
    if match[2].lower() not in _TIME_UNITS:
        raise InputError(
            f"{value!r} has an unknown unit. Give a bare number in the coordinate's own units, "
            f"or on a time axis one with {', '.join(_TIME_UNITS)}."
        )
    try:
        return timedelta(**{_TIME_UNITS[match[2].lower()]: number(match[1])})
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
