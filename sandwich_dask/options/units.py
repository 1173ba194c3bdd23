"""The units that a width may carry. Years and months follow the axis's calendar."""

import re
from typing import NamedTuple

_DAY = 86400.0
_DAYS_A_YEAR = {
    "360_day": 360,
    "365_day": 365,
    "noleap": 365,
    "julian": 365.25,
    "366_day": 366,
    "all_leap": 366,
}

# In metres, seconds, years, degrees or pascals. A plural's "s" is dropped before the look-up.
_SIZES = {
    "length": {
        "pm picometer picometre": 1e-12,
        "å angstrom": 1e-10,
        "nm nanometer nanometre": 1e-9,
        "um µm \N{GREEK SMALL LETTER MU}m micron micrometer micrometre": 1e-6,
        "mm millimeter millimetre": 1e-3,
        "cm centimeter centimetre": 1e-2,
        "dm decimeter decimetre": 1e-1,
        "m meter metre": 1.0,
        "km kilometer kilometre": 1e3,
        "in inch inches": 0.0254,
        "ft foot feet": 0.3048,
    },
    "time": {
        "fs femtosecond": 1e-15,
        "ps picosecond": 1e-12,
        "ns nanosecond": 1e-9,
        "us µs \N{GREEK SMALL LETTER MU}s usec microsecond": 1e-6,
        "ms msec millisecond": 1e-3,
        "s sec second": 1.0,
        "min minute": 60.0,
        "h hr hour": 3600.0,
        "d day": _DAY,
        "w week": 7 * _DAY,
    },
    "years": {"mo month": 1 / 12, "y yr year": 1.0},
    "angle": {"° deg degree": 1.0, "rad radian": 57.29577951308232},
    "pressure": {"pa pascal": 1.0, "hpa mb mbar millibar": 1e2, "kpa": 1e3, "dbar decibar": 1e4},
}
_BEARING = re.compile(r"degrees?[_ ]?(north|n|east|e)")


class Unit(NamedTuple):
    kind: str  # "length", "time", "angle" or "pressure"
    size: float  # in metres, seconds, degrees or pascals
    bearing: str = ""  # "n" for degrees of latitude, and "e" for those of longitude


def unit(text: str | None, calendar: str | None = None) -> Unit | None:
    """The unit of that name, as files and people spell it, or None if it is not known."""
    name = (text or "").strip().lower().partition(" since ")[0]
    if bearing := _BEARING.fullmatch(name):
        return Unit("angle", 1.0, bearing[1][0])
    for spelling in (name, name.removesuffix("s")):
        for kind, sizes in _SIZES.items():
            for names, size in sizes.items():
                if spelling in names.split() and kind == "years":
                    return Unit("time", size * _DAYS_A_YEAR.get(calendar or "", 365.2425) * _DAY)
                if spelling in names.split():
                    return Unit(kind, size)
    return None


def split(text: str) -> tuple[str, str] | None:
    """The number and the unit of text such as ``6mm``, or None if it ends in no unit."""
    match = re.fullmatch(r"(.*[\d.])\s*([^\W\d]+|°)", text.strip())
    return (match[1], match[2]) if match else None
