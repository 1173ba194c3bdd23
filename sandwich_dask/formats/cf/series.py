"""Several NetCDF files, each with a stretch of time, as one tree."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cftime
import numpy as np
from numpy.typing import NDArray

from sandwich_dask.errors import InputError, ignoring
from sandwich_dask.formats.cf.arrays import in_memory, joined, stacked
from sandwich_dask.formats.cf.dataset import catalogue_of
from sandwich_dask.formats.cf.packing import unpack
from sandwich_dask.formats.cf.views import without_extent
from sandwich_dask.formats.common.reading import read_whole, slab_shape
from sandwich_dask.formats.common.tree import Node, Tree, split
from sandwich_dask.labelled.axes import coordinate_kind, is_monotonic, matches
from sandwich_dask.labelled.packing import PACKING, RANGES

_CALENDARS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_COMPARED_CELLS = 2**16
_WAY_OUT = "Give files that differ in time alone, or a folder as the target to smooth each apart."


def join_along_time(files: Mapping[str, Tree], where: str) -> tuple[Tree, list[str]]:
    """The files in the order of their times, and what of them is left out. Reads coordinates."""
    clock = _clock(next(iter(files.values())), where)
    for (name, tree), (other, later) in itertools.pairwise(files.items()):
        if differ := set(tree.arrays) ^ set(later.arrays):
            raise InputError(f"Only one of {name} and {other} has {min(differ)!r}. {_WAY_OUT}")
    files = {name: _with_time_axis(tree, clock) for name, tree in files.items()}
    model = next(iter(files.values()))
    (dim,) = model.arrays[clock].dims or ()
    times = {name: _times(tree, clock, model, name) for name, tree in files.items()}
    order = sorted((name for name in files if len(times[name])), key=lambda name: times[name][0])
    if not order:
        raise InputError(f"The files of {where} hold no time step.")
    for name, other in itertools.pairwise(order):
        if times[other].min() <= times[name].max():
            raise InputError(f"The times of {name} and {other} overlap or repeat. {_WAY_OUT}")
    files = {name: files[name] for name in order}
    first, left_out = files[order[0]], []
    fields = set(catalogue_of(first).fields())
    arrays = dict(first.arrays)
    for path, node in first.arrays.items():
        _require_alike(files, path, dim)
        if dim in (node.dims or ()):
            arrays[path] = _joined(files, path, dim, where)
        elif odd := _first_to_differ(files, path):
            if node.dims and path not in fields:
                raise InputError(f"{order[0]} and {odd} differ in {path!r}. {_WAY_OUT}")
            left_out.append(f"{path!r} has no time and differs by file; the first file's is used.")
    index = catalogue_of(first).coordinate(clock, dim)
    if index is not None and not is_monotonic(read_whole(arrays[index].data)):
        # Some models count each file's steps afresh, and keep the time beside that count.
        arrays[index] = replace(arrays[clock], attrs=dict(arrays[clock].attrs))
        arrays[index].attrs.pop("bounds", None)
    length = arrays[clock].data.shape[0]
    dimensions = {
        p: n and (length if split(p)[1] == dim else n) for p, n in first.dimensions.items()
    }
    groups = {path: _common(files, path) for path in first.groups}
    return replace(first, groups=groups, arrays=arrays, dimensions=dimensions), left_out


def _clock(tree: Tree, where: str) -> str:
    """The path of the array that tells the time."""

    def rank(path: str) -> tuple[bool, ...]:
        node, name = tree.arrays[path], split(path)[1]
        is_valid_time = node.attrs.get("standard_name", name) == "time"
        return _is_dated(node.attrs), bool(node.dims), node.dims == (name,), is_valid_time

    found = [
        path
        for path, node in tree.arrays.items()
        if node.data.ndim <= 1
        and node.data.dtype.kind in "iuf"
        and coordinate_kind(split(path)[1], node.attrs) == "time"
    ]
    if not found:
        raise InputError(f"The files of {where} have no time coordinate to join along. {_WAY_OUT}")
    return max(found, key=rank)


def _is_dated(attrs: Mapping[str, Any]) -> bool:
    return matches(r"\w+ since .*", attrs.get("units"))


def _with_time_axis(tree: Tree, clock: str) -> Tree:
    """A file of one moment may give its time as one value, and its fields no such dimension."""
    if tree.arrays[clock].dims:
        return tree
    catalogue, dim = catalogue_of(tree), split(clock)[1]
    bounds = catalogue.nearest(clock, tree.arrays[clock].attrs.get("bounds"))
    arrays = dict(tree.arrays)
    for path in {clock, bounds, *catalogue.fields()} - {None}:
        node, like = arrays[path], arrays[path].like
        data, like = stacked(node.data), replace(like, chunks=like.chunks and (1, *like.chunks))
        arrays[path] = Node(data, (dim, *(node.dims or ())), node.attrs, data.chunks, like)
    return replace(tree, arrays=arrays, dimensions={**tree.dimensions, clock: 1})


def _timing(tree: Tree, path: str) -> Mapping[str, Any]:
    """The attributes that give an array's units. Bounds take those of their coordinate."""
    name = split(path)[1]
    for node in tree.arrays.values():
        named = (node.attrs.get("bounds"), node.attrs.get("climatology"))
        if name in map(str, named) and "units" not in tree.arrays[path].attrs:
            return node.attrs
    return tree.arrays[path].attrs


def _times(tree: Tree, path: str, model: Tree, name: str) -> NDArray[Any]:
    """The array's values in the units that ``model`` gives it."""
    node, own, wanted = tree.arrays[path], _timing(tree, path), _timing(model, path)
    attrs = {key: value for key, value in node.attrs.items() if key not in RANGES}
    values = read_whole(unpack(node.data, attrs, f"{path!r} in {name}"))
    stated = (str(each.get("calendar", "standard")).lower() for each in (own, wanted))
    calendar, other = (_CALENDARS.get(each, each) for each in stated)
    if calendar != other:
        raise InputError(
            f"{name} uses the {calendar} calendar, and another file {other}. Convert one of them."
        )
    if str(own.get("units")) == str(wanted.get("units")):
        return values
    try:
        with ignoring(Warning):  # remarks on the year zero
            dates = cftime.num2date(values, own["units"], calendar)
            counts = cftime.date2num(dates, wanted["units"], calendar)
    except (ValueError, KeyError, AttributeError) as error:
        raise InputError(
            f"{name} counts {path!r} in {own.get('units')!r} and another file in "
            f"{wanted.get('units')!r}, which cannot be converted. Give them the same units."
        ) from error
    return np.ma.filled(counts.astype(np.float64), np.nan)


def _require_alike(files: Mapping[str, Tree], path: str, dim: str) -> None:
    def layout(node: Node) -> dict[str, Any]:
        sizes = zip(node.dims or (), node.data.shape, strict=True)
        units = "dates" if _is_dated(node.attrs) else str(node.attrs.get("units"))
        return {"dimensions": [d if d == dim else f"{d}={n}" for d, n in sizes], "units": units}

    for (name, tree), (other, later) in itertools.pairwise(files.items()):
        ours, theirs = layout(tree.arrays[path]), layout(later.arrays[path])
        for key in ours:
            if ours[key] != theirs[key]:
                raise InputError(
                    f"{path!r} has the {key} {ours[key]} in {name}, but {theirs[key]} in {other}. "
                    f"{_WAY_OUT}"
                )


def _joined(files: Mapping[str, Tree], path: str, dim: str, where: str) -> Node:
    model = next(iter(files.values()))
    first, nodes = model.arrays[path], {name: tree.arrays[path] for name, tree in files.items()}
    coding = (*PACKING, *RANGES[:3])
    is_dated = _is_dated(_timing(model, path))
    codings = {
        repr(
            [
                node.data.dtype,
                *map(node.attrs.get, coding),
                _timing(files[name], path).get("units") if is_dated else None,
            ]
        )
        for name, node in nodes.items()
    }
    attrs = {key: value for key, value in first.attrs.items() if key != "actual_range"}
    parts: Sequence[Any] = [node.data for node in nodes.values()]
    if len(codings) > 1:  # as when each file is packed to its own range
        attrs = {key: value for key, value in attrs.items() if key not in coding}
        parts = [
            in_memory(_times(files[name], path, model, name).astype(np.float64))
            if is_dated
            else unpack(node.data, node.attrs, f"{path!r} in {name}", is_netcdf=True)
            for name, node in nodes.items()
        ]
    data = joined(parts, (first.dims or ()).index(dim), f"{path!r} in {where}")
    return replace(first, data=data, attrs=attrs, chunks=data.chunks)


def _first_to_differ(files: Mapping[str, Tree], path: str) -> str | None:
    """Of an array without time. A large one is compared by its beginning."""
    first, *others = ((name, tree.arrays[path].data) for name, tree in files.items())
    box = tuple(slice(0, n) for n in slab_shape(first[1].shape, cells=_COMPARED_CELLS))
    ours = first[1][box]
    for name, data in others:
        theirs = data[box]
        if ours.dtype.kind == theirs.dtype.kind == "f":
            is_same = np.allclose(ours, theirs, rtol=2e-7, atol=0, equal_nan=True)
        else:
            is_same = np.array_equal(ours, theirs)
        if not is_same:
            return name
    return None


def _common(files: Mapping[str, Tree], group: str) -> dict[str, Any]:
    """The first file's attributes, without an extent that is not that of all."""
    first, *others = (tree.groups.get(group, {}) for tree in files.values())
    kept = without_extent(first)
    return {
        key: value
        for key, value in first.items()
        if key in kept or all(repr(other.get(key)) == repr(value) for other in others)
    }
