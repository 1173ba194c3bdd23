"""One unit under its several spellings: in files, in OME-Zarr and in OME-XML."""

from collections.abc import Sequence
from typing import NamedTuple


class Unit(NamedTuple):
    name: str  # OME-Zarr's
    symbol: str  # OME-XML's
    short: str  # as a user types it
    size: float  # in metres or in seconds
    others: tuple[str, ...] = ()

    @property
    def is_time(self) -> bool:
        return self.name.endswith(("second", "minute", "hour", "day"))


_MICRO = ("\N{GREEK SMALL LETTER MU}m", "\\u00B5m", "micron")
MICROMETER = Unit("micrometer", "µm", "um", 1e-6, _MICRO)
MILLIMETER = Unit("millimeter", "mm", "mm", 1e-3)
SECOND = Unit("second", "s", "s", 1, ("sec",))
_UNITS = (
    Unit("picometer", "pm", "pm", 1e-12),
    Unit("angstrom", "Å", "angstrom", 1e-10, ("\N{ANGSTROM SIGN}", "\\u00C5", "\\u212B")),
    Unit("nanometer", "nm", "nm", 1e-9),
    MICROMETER,
    MILLIMETER,
    Unit("centimeter", "cm", "cm", 1e-2),
    Unit("decimeter", "dm", "dm", 1e-1),
    Unit("inch", "in", "inch", 0.0254, ("inches",)),
    Unit("foot", "ft", "ft", 0.3048, ("feet",)),
    Unit("meter", "m", "m", 1),
    Unit("kilometer", "km", "km", 1e3),
    Unit("femtosecond", "fs", "fs", 1e-15),
    Unit("picosecond", "ps", "ps", 1e-12),
    Unit("nanosecond", "ns", "ns", 1e-9),
    Unit("microsecond", "µs", "us", 1e-6, ("usec", "\\u00B5s")),
    Unit("millisecond", "ms", "ms", 1e-3, ("msec",)),
    SECOND,
    Unit("minute", "min", "min", 60),
    Unit("hour", "h", "h", 3600, ("hr",)),
    Unit("day", "d", "d", 86400),
)


def unit_of(text: str | None) -> Unit | None:
    """The unit of length or time that ``text`` spells, if any."""
    text = (text or "").strip()
    word = text.lower().removesuffix("s").replace("metre", "meter") if len(text) > 3 else text
    return next((u for u in _UNITS if {text, word} & {u.name, u.symbol, u.short, *u.others}), None)


def common_length(texts: Sequence[str | None]) -> Unit | None:
    """The one unit in which to measure axes that have these: micrometres, or else the largest."""
    units = [unit for unit in map(unit_of, texts) if unit and not unit.is_time]
    return MICROMETER if MICROMETER in units else max(units, key=lambda u: u.size, default=None)
