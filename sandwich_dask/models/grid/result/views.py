"""Which slices of an array a picture shows, and which way up, as people look at such data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sandwich_dask.models.inputs.arguments import Dimensions

_MOST_CELLS = 2**20  # a larger slice is cropped to its middle
_THINNEST = 16  # a slice that is longer than this for its width is stretched
_ACROSS = ("x", "lon", "longitude", "rlon", "easting", "col", "column")
_ALONG = ("y", "lat", "latitude", "rlat", "northing", "row")
_ON_A_SLIDE = ("pm", "nm", "um", "µm", "mm", "cm", "inch", "micrometer", "micron")
_PRESSURES = ("pa", "hpa", "mbar", "millibar", "millibars", "dbar")
_ANATOMY = (("x", "left to right"), ("y", "back to front"), ("z", "foot to head"))
_SECTIONS = ("sagittal", "coronal", "axial")


@dataclass(frozen=True, eq=False)
class Ruler:
    """One axis as a picture labels it."""

    name: str
    values: Any  # numbers, dates or text
    unit: str = ""  # "index" if it has no coordinates
    lies: str = ""  # "across" or "along" the usual view, or "time", where that is known
    downward: bool = False  # its values grow towards the bottom
    sense: str = ""

    @property
    def label(self) -> str:
        return (
            self.name + f" ({self.unit})" * bool(self.unit) + f", {self.sense}" * bool(self.sense)
        )

    def at(self, index: int) -> str:
        value = self.values[index]
        if isinstance(value, np.datetime64) or hasattr(value, "calendar"):
            return f"{self.name} = {date_text(value)}"
        text = f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)
        return f"{self.name} = {text}" + f" {self.unit}" * (self.unit not in ("", "index"))


def date_text(value: Any) -> str:
    text = str(value.astype("M8[s]") if isinstance(value, np.datetime64) else value)
    return text.replace("T", " ").removesuffix(" 00:00:00")


@dataclass(frozen=True, eq=False)
class View:
    """A central slice. ``plane`` is the axis that runs up the page, if any, and that across it."""

    plane: tuple[int, ...]
    region: tuple[slice, ...]
    rulers: tuple[Ruler, ...]  # for ``plane``, over ``region``
    title: str

    @property
    def aspect(self) -> float | None:
        """How much longer a unit is drawn upward than across; None where they do not compare."""
        if len(self.plane) == 1 or any(r.lies == "time" for r in self.rulers):
            return None
        up, across = self.rulers
        if (up.lies, across.lies) == ("along", "across") and _is_latitude(up):
            aspect = 1 / max(0.3, math.cos(math.radians(up.values[len(up.values) // 2])))
        elif up.unit == across.unit and (up.unit or (up.lies and across.lies)):
            aspect = 1.0
        else:
            return None
        return aspect if 1 / _THINNEST <= aspect * self._ratio <= _THINNEST else None

    @property
    def _ratio(self) -> float:
        up, across = (np.ptp(r.values) * len(r.values) / (len(r.values) - 1) for r in self.rulers)
        return float(up / across) if across else 0.0

    @property
    def height(self) -> float:
        """For a width of 1."""
        return 0.6 if (aspect := self.aspect) is None else aspect * self._ratio


def _is_latitude(ruler: Ruler) -> bool:
    return ruler.unit.startswith("degree") or (not ruler.unit and "lat" in ruler.name.lower())


def rulers_of(dimensions: Dimensions, labelled: Any, known: Mapping[int, Any]) -> list[Ruler]:
    """From whatever labels ``labelled`` has, or else from the ``known`` coordinates by position.

    It may be a DataArray, a file's variable, or anything else, which has none.
    """
    rulers, coords = [], getattr(labelled, "coords", {})
    for k, size in enumerate(dimensions.shape):
        dim = dimensions.name(k)
        name = f"axis {k}" if dimensions.names is None else str(dim)
        given = coords[dim] if dim in coords else known.get(k)  # xarray's get would invent one
        attrs = getattr(given, "attrs", None) or getattr(labelled, "coord_attrs", {}).get(dim, {})
        units = getattr(labelled, "units", None)
        unit = str((units.get(dim) if isinstance(units, Mapping) else "") or attrs.get("units", ""))
        values = np.asarray(given)
        if values.shape != (size,):
            part = getattr(labelled, "region", None)  # a part counts from where it was cut
            values, unit = (
                np.arange(size) + (part[k].start if isinstance(part, tuple) else 0),
                "index",
            )
        marks = {name.lower(), str(attrs.get("axis")).lower(), attrs.get("standard_name")}
        lies = "across" if marks & set(_ACROSS) or unit.endswith("_east") else ""
        lies = "along" if marks & set(_ALONG) or unit.endswith("_north") else lies
        if values.dtype.kind == "m":
            values, unit, lies = values / np.timedelta64(1, "s"), "s", "time"
        elif values.dtype.kind == "M" or hasattr(values[0], "calendar"):
            unit, lies = "", "time"
        elif marks & {"t", "time"}:
            lies = "time"
        elif lies == "across" and values.dtype.kind in "iuf" and (np.diff(values) < -180).any():
            values = np.unwrap(values, period=360) if "lon" in name or "deg" in unit else values
        # A microscope's rows count from the top, and a map's northings from the bottom.
        is_rows = (
            unit == "index" or unit in _ON_A_SLIDE or (not unit and hasattr(labelled, "roles"))
        )
        downward = is_rows and lies != "time" and "lat" not in name.lower()
        downward = downward and not (values.dtype.kind == "f" and values[0] > values[-1])
        downward |= attrs.get("positive") == "down" or unit.lower() in _PRESSURES
        rulers.append(Ruler(name, values, unit, lies, downward))
    return rulers


def views_of(dimensions: Dimensions, rulers: Sequence[Ruler], affine: Any) -> list[View]:
    """The usual view first, and then each other smoothed axis against that one's width."""
    shape = dimensions.shape
    shown = [k for k in sorted(dimensions.smoothed) if shape[k] > 1] or [dimensions.smoothed[0]]
    world: dict[int, int] = {}
    if affine is not None and len(shape) > 2 and all(r.lies != "time" for r in rulers[:3]):
        rulers, world = _in_the_scanner(rulers, np.asarray(affine), shape)
    planes: list[tuple[int, ...]]
    if len(space := sorted(set(world) & set(shown), key=world.__getitem__)) > 1:
        planes = [(b, a) for i, a in enumerate(space) for b in space[i + 1 :]]
        planes += [(space[0], k) for k in shown if k not in space]
    else:
        rank = {"across": 3, "along": 2, "time": 0}
        across, *others = sorted(shown, key=lambda k: (rank.get(rulers[k].lies, 1), k))[::-1]
        planes = [(k, across) for k in others] or [(across,)]
    views = []
    for plane in planes:
        most = round(_MOST_CELLS ** (1 / len(plane)))
        lengths = [min(n, most) if k in plane else 1 for k, n in enumerate(shape)]
        starts = [n // 2 - length // 2 for n, length in zip(shape, lengths, strict=True)]
        region = tuple(slice(start, start + n) for start, n in zip(starts, lengths, strict=True))
        held = [k for k in range(len(shape)) if k not in plane]
        title = ", ".join(rulers[k].at(starts[k]) for k in held)
        if len(plane) == 2 and set(plane) <= set(world):
            title = f"{_SECTIONS[3 - sum(world[k] for k in plane)]}, {title}"
        cut = [replace(rulers[k], values=rulers[k].values[region[k]]) for k in plane]
        for i, (k, ruler) in enumerate(zip(plane, cut, strict=True)):
            if ruler.values.dtype.kind not in "iufM" and ruler.lies != "time":
                cut[i] = Ruler(ruler.name, np.arange(shape[k])[region[k]], "index")
        views.append(View(plane, region, tuple(cut), title))
    return views


def _in_the_scanner(
    rulers: Sequence[Ruler], affine: Any, shape: Sequence[int]
) -> tuple[list[Ruler], dict[int, int]]:
    """Rulers in millimetres through the middle voxel, and each one's nearest world direction."""
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    if not steps.all():
        return list(rulers), {}
    middle = np.array(shape[:3]) // 2
    centre, nearness = affine[:3] @ [*middle, 1], np.abs(affine[:3, :3]) / steps
    placed, world = list(rulers), {}
    for _ in range(3):
        w, k = map(int, np.unravel_index(nearness.argmax(), (3, 3)))
        nearness[w], nearness[:, k], world[k] = -1, -1, w
        values = centre[w] + np.copysign(steps[k], affine[w, k]) * (np.arange(shape[k]) - middle[k])
        placed[k] = Ruler(_ANATOMY[w][0], values.round(3), "mm", sense=_ANATOMY[w][1])
    return placed, world
