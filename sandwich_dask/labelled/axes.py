"""What a dimension, a coordinate or an angle stands for, by its name and its CF attributes."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

Role = Literal["space", "time", "channel", "category"]  # a category: members, stations, positions

# For each kind of coordinate: its units, its standard names and axis types, and its usual names.
_COORDINATES = {
    "longitude": (
        r"degrees?_?e(ast)?",
        r"(grid_)?longitude|lon",
        r"(nav_|[xtucg])?lon(g|gitude)?s?(_?([uvtw]|rho|psi|cell|edge|vertex|\d+))?",
    ),
    "latitude": (
        r"degrees?_?n(orth)?",
        r"(grid_)?latitude|lat",
        r"(nav_|[xtucg])?lat(itude)?s?(_?([uvtw]|rho|psi|cell|edge|vertex|\d+))?",
    ),
    "time": (r"\w+ since .*", r"t|time|forecast_(reference_time|period)|runtime", r"t|x?times?"),
    "x": (None, r"x|geox|projection_x_(angular_)?coordinate", r"x|easting"),
    "y": (None, r"y|geoy|projection_y_(angular_)?coordinate", r"y|northing"),
    "vertical": (
        None,
        r"z|geoz|depth|height|altitude|(air_|sea_water_)?pressure|model_level_number|\w+_coordinate",
        r"z|depth|height|altitude|p?lev(el)?",
    ),
}
_CHANNELS = r"band|chan(nel)?|rgba?|colou?r|component|polari[sz]ation"
_MEMBERS = r"reali[sz]ation|member|ens(emble)?|number|run|replicate|model|scenario|expver"
_PLACES = r"station|site|gauge|buoy|trajectory|traj|profile|prof|region|basin|feature"
_CLASSES = r"category|categorie|class|classe|type|pft|tile|species|variable|subject|bnd|bound|nv"
_CELLS = (
    r"n?_?cells?|ncol(_d)?|n?_?nodes?|nod2|n?_?elem(ent)?s?|nele|n_?faces?|n_?edges?|n_?vertices"
    r"|rgrid|lndgrid|grid_?cell|land_?points?|n?mesh\w*_n?(node|edge|face)s?"
)
_NAMED: dict[str, tuple[Role, str]] = {
    _CHANNELS: ("channel", "bands or channels"),
    _MEMBERS: ("category", "members of an ensemble"),
    _PLACES: ("category", "separate places"),
    _CLASSES: ("category", "categories"),
}
_ANGULAR = r"(angular_|arc_?)?(deg(rees?)?|°)([_ ]?\(?(t|true|north|from|clockwise).*)?|rad(ians?)?"
_CIRCULAR = (
    r"(.*[\W_])?(direction|azimuth|heading|bearing|course|aspect|phase|yaw|orientation"
    r"|\w*dir|m?wd|dd)\d*([\W_].*)?"
)
_LINEAR = r".*(spread|deviation|std|error|uncertainty|variance|width|tendency|shear).*"
MESH = "cells of an unstructured mesh or scattered points, in no order"


@dataclass(frozen=True)
class Meaning:
    """One dimension of one array."""

    role: Role | None = None
    carried: str = ""  # what it holds, if that is not smoothed along by default
    values: Any = None  # its coordinates, if they are numbers or times; longitudes are unwrapped
    attrs: Mapping[Any, Any] = field(default_factory=dict)  # of that coordinate
    is_jumbled: bool = False  # neighbours in the array are no neighbours in the world
    turn: float | None = None  # a full circle, if it is longitude

    @property
    def unit(self) -> str:
        if self.values is not None and self.values.dtype.kind in "mMO":
            return "s"
        return re.sub(r" since .*", "", str(self.attrs.get("units", "")), flags=re.I).strip()

    @property
    def note(self) -> str:
        if self.carried or not self.turn or len(self.values) < 3:
            return self.carried
        step, span = np.abs(np.diff(self.values)).max(), np.ptp(self.values)
        is_global = self.turn - 1.01 * step <= span <= self.turn
        return f"wraps round; a period of {self.turn:g} joins its ends" if is_global else ""


def matches(pattern: str | None, *texts: Any) -> bool:
    """Whether any of the names or attributes is text that ``pattern`` matches, in any case."""
    words = (text.strip() for text in texts if isinstance(text, str))
    return pattern is not None and any(re.fullmatch(pattern, word, re.I) for word in words)


def coordinate_kind(name: Any, attrs: Mapping[Any, Any]) -> str | None:
    """A key of ``_COORDINATES``. Attributes count before the name."""
    declared = [attrs.get(key) for key in ("standard_name", "_CoordinateAxisType", "axis")]
    for column, texts in enumerate([[attrs.get("units")], declared, [name]]):
        for kind, patterns in _COORDINATES.items():
            if matches(patterns[column], *texts):
                return kind
    return "vertical" if matches("up|down", attrs.get("positive")) else None


def named_category(dim: Any, attrs: Mapping[Any, Any], dims: tuple[Any, ...]) -> Meaning | None:
    """If the dimension's name, or its coordinate's attributes, say that it lists categories."""
    if matches("c|s", dim) and {"y", "x"} <= {str(other).lower() for other in dims}:
        return Meaning(*_NAMED[_CHANNELS])
    if matches(_CELLS, dim):
        return Meaning("category", MESH, is_jumbled=True)
    declared = attrs.get("standard_name"), attrs.get("_CoordinateAxisType"), attrs.get("axis")
    if matches(r"sensor_band_\w+", *declared):
        return Meaning(*_NAMED[_CHANNELS])
    if matches("realization|ensemble|e", *declared):
        return Meaning(*_NAMED[_MEMBERS])
    if matches("region|area_type", *declared) or "flag_meanings" in attrs:
        return Meaning(*_NAMED[_CLASSES])
    is_measured = str(attrs.get("units", "")) not in ("", "1", "-", "none", "level")
    for words, meaning in _NAMED.items():
        if is_measured and words == _PLACES:  # as stations are along a section, in km
            continue
        # As in "nbands", "ensemble_member" and "station_id", but not "model_level_number".
        before = r"(n_?|num_?|\w+_(?!number|run|model|profile))?"
        if matches(rf"{before}({words})s?(_?(id|index|number|num|no|dim|name|\d+))?", dim):
            return Meaning(*meaning)
    return None


def turn_of(name: Any, attrs: Mapping[Any, Any]) -> float | None:
    """A full circle in the variable's unit, if it holds directions. A slope does not wrap."""
    units, standard_name = attrs.get("units"), attrs.get("standard_name")
    texts = [standard_name] if standard_name else [attrs.get("long_name"), name]
    if units is None:
        is_angle = matches(r"\w+_(from|to)_direction", standard_name)
    elif coordinate_kind(None, {"units": units}) == "longitude":
        is_angle = True
    else:
        by_name = matches(_CIRCULAR, *texts) or matches(r"degrees?[_ ]t(rue)?", units)
        is_angle = matches(_ANGULAR, units) and by_name and not matches(_LINEAR, *texts)
    return full_turn(attrs) if is_angle else None


def full_turn(attrs: Mapping[Any, Any]) -> float:
    return 2 * np.pi if matches(r"rad(ians?)?", attrs.get("units")) else 360.0


def unwrapped(longitudes: Any, turn: float) -> Any:
    """350, 355, 0, 5 as 350, 355, 360, 365. Values that this would not put in order are kept."""
    if is_monotonic(longitudes):
        return longitudes
    continued = np.unwrap(longitudes.astype(np.float64), period=turn)
    return continued if is_monotonic(continued) else longitudes


def is_monotonic(values: Any) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())
