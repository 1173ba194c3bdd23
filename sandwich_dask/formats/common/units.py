"""One unit under its several spellings: in files, in OME-Zarr and in OME-XML."""

# By OME-Zarr's name; OME-XML's symbol comes first.
_SPELLINGS = {
    "nanometer": ("nm",),
    "micrometer": ("µm", "\N{GREEK SMALL LETTER MU}m", "\\u00B5m", "um", "micron", "microns"),
    "millimeter": ("mm",),
    "centimeter": ("cm",),
    "meter": ("m",),
    "inch": ("in",),
    "microsecond": ("µs", "usec"),
    "millisecond": ("ms", "msec"),
    "second": ("s", "sec"),
    "minute": ("min",),
    "hour": ("h", "hr"),
}


def unit_name(text: str | None) -> str | None:
    return next((name for name, known in _SPELLINGS.items() if text in (name, *known)), None)


def unit_symbol(text: str | None) -> str | None:
    name = unit_name(text)
    return _SPELLINGS[name][0] if name else None
