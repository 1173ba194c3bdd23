"""OME-Zarr's attributes: read with their faults named, and amended."""

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.axes import Axis, number, role_of
from sandwich_dask.labelled.axes import Role

Placing = tuple[NDArray[np.float64], NDArray[np.float64]]  # a scale, and then a shift
COLLECTION = "bioformats2raw.layout"
_STEPS = "coordinateTransformations"
_TYPES: dict[str, Role] = {"space": "space", "time": "time", "channel": "channel"}


def ome_of(attrs: Mapping[str, Any]) -> Any:
    """A group's OME metadata, which 0.5 moved under one key."""
    return attrs["ome"] if isinstance(attrs.get("ome"), dict) else attrs


def is_ome(attrs: Mapping[str, Any]) -> bool:
    if isinstance(attrs.get("ome"), dict) or COLLECTION in attrs:
        return True
    # Map tilers use "multiscales" too, but without axes or a version of their own.
    scales = attrs.get("multiscales")
    first = scales[0] if isinstance(scales, list) and scales else scales
    return (isinstance(first, dict) and bool({"axes", "version"} & set(first))) or any(
        isinstance(attrs.get(key), dict) for key in ("plate", "well")
    )


def _entries(holder: Any, key: str, where: str, kind: Any = dict) -> list[Any]:
    value = holder.get(key) if isinstance(holder, dict) else None
    if not (isinstance(value, list) and value and all(isinstance(v, kind) for v in value)):
        raise InputError(
            f"In the OME metadata of {where}, {key} is {value!r:.60}. Make it a list of objects."
        )
    return value


def _text(holder: Mapping[str, Any], key: str, where: str) -> str:
    if not isinstance(value := holder.get(key), str | int) or value == "":
        raise InputError(f"In the OME metadata of {where}, {key} is {value!r:.60}. Make it text.")
    return str(value)


def path_of(entry: Mapping[str, Any], where: str) -> str:
    return _text(entry, "path", where).removeprefix("./").strip("/")


def checked(attrs: Mapping[str, Any], where: str) -> dict[str, Any]:
    """A copy of a group's attributes, whose pyramids have the form that is relied on."""
    attrs = copy.deepcopy(dict(attrs))
    ome = ome_of(attrs)
    for pyramid in _entries(ome, "multiscales", where) if "multiscales" in ome else [{}]:
        version = str(ome.get("version") or pyramid.get("version", "0.4"))
        if not re.fullmatch(r"0\.[1-5]([.-].*)?", version):
            raise InputError(
                f"{where} is OME-Zarr {version}, and only 0.1 to 0.5 are read. "
                "Convert it, or give the folder of one level, which is a bare array."
            )
        for level in _entries(pyramid, "datasets", where) if "multiscales" in ome else ():
            level["path"] = _text(level, "path", where)
    return attrs


def members(attrs: Mapping[str, Any], where: str) -> list[str]:
    """The wells of a plate, or the images of a well."""
    ome = ome_of(attrs)
    for kind, key in (("plate", "wells"), ("well", "images")):
        if kind in ome:
            return [path_of(entry, where) for entry in _entries(ome[kind], key, where)]
    return []


def levels(attrs: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    for pyramid in ome_of(attrs).get("multiscales", ()):
        yield from pyramid["datasets"]


def axes_of(pyramid: Mapping[str, Any], ndim: int, where: str) -> tuple[Axis, ...]:
    """The axes of the first level. Before 0.4 they had only names, and before 0.3 not those."""
    if "axes" not in pyramid and pyramid.get("version") in ("0.1", "0.2"):
        pyramid = {**pyramid, "axes": list("tczyx"[-ndim:])}
    entries = _entries(pyramid, "axes", where, dict | str)
    given = [{"name": axis} if isinstance(axis, str) else axis for axis in entries]
    names = [_text(axis, "name", where) for axis in given]
    if not len(set(names)) == len(names) == ndim:
        raise InputError(f"The axes of {where} are {names}. Give its {ndim} axes a name each.")
    scale, shift = placing([pyramid["datasets"][0], pyramid], ndim, where)
    return tuple(
        Axis(
            name,
            _TYPES.get(str(axis["type"]).lower()) if axis.get("type") else role_of(name),
            float(step),
            str(axis["unit"]) if axis.get("unit") else None,
            float(origin),
        )
        for name, axis, step, origin in zip(names, given, scale, shift, strict=True)
    )


def placing(holders: Sequence[Mapping[str, Any]], ndim: int, where: str) -> Placing:
    """What the transformations of ``holders`` amount to. A scale of 0 means unknown."""
    scale, shift = np.ones(ndim), np.zeros(ndim)
    for holder in holders:
        for step in _entries(holder, _STEPS, where) if holder.get(_STEPS) else ():
            if (kind := step.get("type")) == "identity":
                continue
            values = step.get(kind) if kind in ("scale", "translation") else None
            if not isinstance(values, list) or len(values) != ndim:
                raise InputError(
                    f"One of the {_STEPS} of {where} is {step!r:.100}. "
                    f"Make it a scale or a translation of {ndim} numbers."
                )
            by = np.array([number(value, kind, where) for value in values])
            if kind == "scale":
                scale, shift = scale * np.where(by, by, 1), shift * np.where(by, by, 1)
            else:
                shift = shift + by
    return scale, shift


def place(level: dict[str, Any], scale: NDArray[np.float64], shift: NDArray[np.float64]) -> None:
    """Have ``level`` say that it lies there, unless it says so already."""
    if not np.allclose(placing([level], len(scale), ""), (scale, shift), rtol=1e-12, atol=0):
        level[_STEPS] = [{"type": "scale", "scale": scale.tolist()}]
        level[_STEPS] += [{"type": "translation", "translation": shift.tolist()}]


def is_placed(attrs: Mapping[str, Any]) -> bool:
    """Whether the version has transformations."""
    return ome_of(attrs)["multiscales"][0].get("version") not in ("0.1", "0.2", "0.3")


def rename(attrs: dict[str, Any], axes: Sequence[Axis], where: str) -> None:
    ranks = [{"time": 0, "space": 2}.get(axis.role or "", 1) for axis in axes]
    if ranks not in [[*lead, *[2] * n] for lead in ([], [0], [1], [0, 1]) for n in (2, 3)]:
        raise InputError(
            f"OME-Zarr has a time, then a channel, then two or three axes of space, so {where} "
            "cannot take those axes. Give the folder of its first level with them instead."
        )
    for pyramid in ome_of(attrs)["multiscales"]:
        entries = [{"name": a.name, "type": a.role, "unit": a.unit} for a in axes]
        entries = [{key: value for key, value in each.items() if value} for each in entries]
        pyramid["axes"] = entries if is_placed(attrs) else [axis.name for axis in axes]


def cut_display(attrs: dict[str, Any], axes: Sequence[Axis], region: Sequence[slice]) -> None:
    """Keep the settings of the channels in ``region``, and a first view that lies within it."""
    if not isinstance(omero := ome_of(attrs).get("omero"), dict):
        return
    view = omero["rdefs"] if isinstance(omero.get("rdefs"), dict) else {}
    for axis, part in zip(axes, region, strict=True):
        if axis.role == "channel" and isinstance(omero.get("channels"), list):
            omero["channels"] = omero["channels"][part]
        if isinstance(at := view.get(key := f"default{axis.name.upper()}"), int):
            view[key] = min(max(at, part.start), part.stop - 1) - part.start
