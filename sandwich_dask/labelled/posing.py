"""From labelled arrays and options by name to the checked problems of bare arrays."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from sandwich_dask.errors import InputError, warn
from sandwich_dask.labelled.axes import coordinate_kind, full_turn, unwrapped
from sandwich_dask.labelled.decoding import decoded
from sandwich_dask.labelled.labels import Labels, aligned, attrs_of
from sandwich_dask.labelled.selection import Catalogue, given_for, no_axis, plain_values
from sandwich_dask.models.grid.posed import Posed
from sandwich_dask.models.inputs.arguments import AxisSpec, Dimensions, as_tuple
from sandwich_dask.models.inputs.options import Options
from sandwich_dask.models.inputs.widths import measured
from sandwich_dask.models.kernel.problem import KernelOptions, KernelProblem, pose_kernel
from sandwich_dask.options.table import Is, keys
from sandwich_dask.storage.inputs import guarded

AnyOptions = TypeVar("AnyOptions", Options, KernelOptions)
_PER_AXIS = tuple(key for key in keys(Is.FIT | Is.BY_AXIS) if key != "coords")
_KERNEL_PER_AXIS = ("kernel", "degree", "bandwidth", "method")


def _coordinates(
    array: xr.DataArray, dimensions: Dimensions, coords: Any
) -> tuple[list[Any], Labels]:
    """For each smoothed dimension the user's vector, else the array's own or None; and labels."""
    vectors, substitutes = {dim: array[dim] for dim in array.dims if dim in array.coords}, {}
    for k, given in zip(dimensions.smoothed, dimensions.vectors(coords), strict=True):
        dim = array.dims[k]
        if isinstance(given, str):
            if given not in array.coords or array[given].dims != (dim,):
                raise InputError(
                    f"coords names {given!r}. Give a coordinate that lies along {dim!r}."
                )
            given = array[given]
        if given is not None:
            vectors[dim] = substitutes[dim] = given
    attrs = {dim: attrs_of(x) for dim, x in vectors.items()}
    found = measured(
        {dim: _positions(x) if isinstance(x, xr.DataArray) else x for dim, x in vectors.items()},
        *({dim: own.get(key) for dim, own in attrs.items()} for key in ("units", "calendar")),
    )
    return [found.get(array.dims[k]) for k in dimensions.smoothed], Labels.of(array, substitutes)


def _positions(coordinate: xr.DataArray) -> Any:
    values, attrs = plain_values(coordinate), attrs_of(coordinate)
    wraps = values.dtype.kind in "iuf" and coordinate_kind(coordinate.name, attrs) == "longitude"
    return unwrapped(values, full_turn(attrs)) if wraps and values.ndim == 1 else values


def _by_axis(options: AnyOptions) -> dict[str, Any]:
    """The options that take a value for each axis, but for ``coords`` and those left alone."""
    names = _PER_AXIS if isinstance(options, Options) else _KERNEL_PER_AXIS
    default = type(options)()
    return {k: getattr(options, k) for k in names if getattr(options, k) is not getattr(default, k)}


def _default_dims(array: xr.DataArray, options: AnyOptions) -> list[Any]:
    carried = Catalogue.of(array).carried(None)
    free = {d: what for d, what in carried.items() if d not in as_tuple(vars(options).get("per"))}
    given = given_for(free, _by_axis(options).values())
    if carried and all(carried.values()) and not given:
        raise no_axis(carried, "dim")
    return [dim for dim, what in free.items() if dim in given or not what]


def _lam(array: xr.DataArray, dimensions: Dimensions, options: Options) -> list[Any]:
    """``lam`` for each smoothed dimension, with labelled values laid out as the slices are."""
    per = dimensions.positions(options.per, "per")
    slices = array.isel({dim: 0 for k, dim in enumerate(array.dims) if k not in per}, drop=True)
    return [
        np.broadcast_to(aligned(lam, slices, "lam"), slices.shape) if _by_slice(lam) else lam
        for lam in _per_axis(dimensions, options.lam, "lam")
    ]


def _by_slice(lam: Any) -> bool:
    return isinstance(lam, xr.DataArray) and lam.ndim > 0


def _per_axis(dimensions: Dimensions, value: Any, option: str) -> list[Any]:
    """As ``Dimensions.per_axis``, but a labelled ``lam`` runs over slices and not over axes."""
    if option == "lam" and _by_slice(value):
        return [value] * len(dimensions.smoothed)
    return dimensions.per_axis(value, option)


def pose_of(array: xr.DataArray, dim: AxisSpec, options: Options) -> tuple[Posed, Labels]:
    array, valid, turn, quantify = decoded(guarded(array))
    dim = _default_dims(array, options) if dim is None else dim
    dimensions = Dimensions.parse(array.shape, array.dims, dim, options.per)
    coords, like = _coordinates(array, dimensions, options.coords)
    options = replace(
        options,
        dims=array.dims,
        coords=coords,
        lam=_lam(array, dimensions, options),
        mask=aligned(guarded(options.mask), array, "mask"),
        weights=aligned(guarded(options.weights), array, "weights"),
    )
    return Posed.of(array.data, dim, options, valid, turn), replace(like, quantify=quantify)


def pose_kernel_of(
    array: xr.DataArray, dim: AxisSpec, options: KernelOptions
) -> tuple[KernelProblem, Labels]:
    array, _, turn, quantify = decoded(guarded(array))
    if turn:
        warn("The data are directions, which kernel smoothers take as plain numbers. Use smooth.")
    dim = _default_dims(array, options) if dim is None else dim
    dimensions = Dimensions.parse(array.shape, array.dims, dim)
    coords, like = _coordinates(array, dimensions, options.coords)
    like = replace(like, quantify=quantify)
    return pose_kernel(array.data, dim, replace(options, dims=array.dims, coords=coords)), like


def _require_one_layout(value: Any, option: str, arrays: Sequence[xr.DataArray]) -> None:
    """Bare values are matched by position, so they must mean the same for every variable."""
    if isinstance(value, xr.DataArray) or not (ndim := len(getattr(value, "shape", ()))):
        return
    first, *others = dict.fromkeys(array.dims[-ndim:] for array in arrays)
    if others:
        raise InputError(
            f"{option} has no dimension names, and would lie along {first} in one variable and "
            f"{others[0]} in another. Give it as a DataArray."
        )


def by_variable(
    groups: Mapping[str | None, xr.Dataset],
    dim: AxisSpec,
    options: AnyOptions,
) -> dict[Any, tuple[xr.DataArray, AxisSpec, AnyOptions]]:
    """Each variable to smooth, with the dimensions and the options that apply to it."""
    per = as_tuple(options.per) if isinstance(options, Options) else ()
    asked, catalogues = dim, {group: Catalogue.of(dataset) for group, dataset in groups.items()}
    arrays = {
        (group, name): groups[group][name]
        for group, catalogue in catalogues.items()
        for name in catalogue.smoothable(as_tuple(dim))
    }
    defaults: dict[Any, list[Any]] = {}
    if dim is None:
        carried = {(at, name): catalogues[at].carried(name) for at, name in arrays}
        union = {d: what for each in carried.values() for d, what in each.items()}
        free = {d: what for d, what in union.items() if d not in per}
        named = given_for(free, _by_axis(options).values())
        for key, each in carried.items():
            defaults[key] = [d for d, what in each.items() if d in named or not what]
        dim = [d for d in free if any(d in own for own in defaults.values())] or None
    sizes = {d: n for dataset in groups.values() for d, n in dataset.sizes.items()}
    every = Dimensions.parse(list(sizes.values()), list(sizes), dim, per)
    dims = [every.name(k) for k in every.smoothed]
    given: dict[str, Mapping[Hashable, Any]] = {
        option: dict(zip(dims, _per_axis(every, value, option), strict=True))
        for option, value in _by_axis(options).items()
    }
    given["coords"] = dict(zip(dims, every.vectors(options.coords), strict=True))
    parts: dict[Any, tuple[xr.DataArray, AxisSpec, AnyOptions]] = {}
    for key, array in arrays.items():
        if own := [d for d in dims if d in defaults.get(key, array.dims)]:
            chosen: dict[str, Any] = {
                option: {d: by_dim[d] for d in own} for option, by_dim in given.items()
            }
            if per:
                chosen["per"] = [d for d in per if d in array.dims]
            parts[key] = array, own, replace(options, **chosen)
    if not parts:
        why = " ".join(
            each.why_none(as_tuple(asked)) for each in catalogues.values() if each.arrays
        )
        raise InputError(
            f"No variable holds measurements along {tuple(dims)}. {why} To smooth one all the "
            "same, select it and give dim."
        )
    for option in keys(Is.BY_CELL):
        _require_one_layout(getattr(options, option, None), option, [arrays[key] for key in parts])
    return parts
