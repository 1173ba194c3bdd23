"""The description of an ImageJ result: its source's, less what is no longer true."""

from collections.abc import Mapping
from typing import Any

from sandwich_dask.formats.common.axes import Axis
from sandwich_dask.formats.common.base import Output
from sandwich_dask.formats.common.tree import RECORD
from sandwich_dask.formats.common.units import unit_of
from sandwich_dask.formats.image import Image

TYPES = ("uint8", "uint16", "int16", "float32")
_LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "order", "hyperstack"}
_CALIBRATION = {"cf", "c0", "c1", "c2", "c3", "c4", "vunit"}
_DISPLAY = {"min", "max", "Ranges"}
_BY_CELL = {"Labels", "ROI", "Overlays"}
_BY_CHANNEL = {"LUTs", "Ranges"}


def options(
    image: Image,
    notes: Mapping[str, Any],
    axes: Mapping[str, Axis],
    letters: str,
    output: Output,
    record: str,
) -> dict[str, Any]:
    """tifffile's arguments for a result with ``axes``, which are keyed by ImageJ's names."""
    is_new = image.is_renamed or not notes
    stale = _LAYOUT | _CALIBRATION
    if output.suffix or "cf" in notes:
        stale |= _DISPLAY
    if image.region or is_new:
        stale |= _BY_CELL
    cuts = zip(image.dims, image.part, image.data.shape, strict=True)
    if is_new or any(dim == "c" and part != slice(0, size) for dim, part, size in cuts):
        stale |= _BY_CHANNEL
    kept = {key: value for key, value in notes.items() if key not in stale}
    if "s" in image.dims and "s" not in axes:
        kept["mode"] = "composite"
    for dim in set("zyx") & set(axes):
        if axes[dim].origin:
            kept[f"{dim}origin"] = -axes[dim].origin / (axes[dim].step or 1)
    more = {}
    if is_new:
        for dim, key in (("z", "spacing"), ("t", "finterval")):
            kept |= {key: axes[dim].step} if dim in axes and axes[dim].step else {}
        for dim, key in (("x", "unit"), ("y", "yunit"), ("z", "zunit"), ("t", "tunit")):
            if dim in axes and (text := axes[dim].unit):
                kept[key] = unit.symbol if (unit := unit_of(text)) else text
        more = {"resolution": tuple(1 / abs(axes[dim].step or 1) for dim in "xy")}
    for key, value in kept.items():
        if key.islower() and isinstance(value, str):  # ASCII, with Java's escapes
            kept[key] = "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in value)
    return {"metadata": {**kept, "axes": letters, RECORD: record.replace("=", "\\u003d")}, **more}
