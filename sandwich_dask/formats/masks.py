"""Lay a mask or weights on a variable's grid, or refuse one that lies on another."""

from contextlib import suppress
from typing import cast

import dask.array as da
import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.base import Source, Variable
from sandwich_dask.formats.common.reading import lazily
from sandwich_dask.formats.common.tree import split, unnamed_dims
from sandwich_dask.formats.common.units import unit_of
from sandwich_dask.formats.image import Image
from sandwich_dask.formats.ome.image import OmeZarrSource

_TOLERANCE = 0.01  # of one step: above float32's rounding of a header, below any real shift


def choose(source: Source, variable: Variable, where: str) -> Variable:
    """The array of ``source`` that is meant as the mask of ``variable``."""
    if isinstance(source, Image):  # labels serve as a mask, though they cannot be smoothed
        return source.variable
    if isinstance(source, OmeZarrSource) and source.fields() == [""]:
        return source.variable("")
    names = source.fields()
    if len(names) > 1:
        for wanted in ({"mask", "weights"}, {split(variable.name)[1]}):
            if len(matches := [name for name in names if split(name)[1] in wanted]) == 1:
                return source.variables(matches, ())[0]
    if len(names) != 1:
        raise InputError(
            f"Cannot tell which variable of {where} is the mask or the weights: it has {names}. "
            "Call that one 'mask' or 'weights', or save it alone."
        )
    return source.variables([name for name in names if name], ())[0]


def align(mask: Variable, variable: Variable, where: str, is_renamed: bool = False) -> da.Array:
    """``mask``, lazily, with as many axes as ``variable``: each of its length, or of length 1.

    A hole in the mask becomes 0, as a cell that is not to be used. For a part of a source, the mask
    may cover the whole. If the variable ``is_renamed``, the mask may still have the old names.
    """
    if variable.whole and variable.region:
        with suppress(InputError):
            whole = align(mask, variable.whole, where, is_renamed)
            cuts = zip(variable.region, whole.shape, strict=True)
            return cast("da.Array", whole[tuple(p if n > 1 else slice(None) for p, n in cuts)])

    def another_grid(difference: str) -> InputError:
        return InputError(
            f"{where} is on another grid than the data: {difference}. Resample it to match."
        )

    if mask.data.dtype.kind not in "biuf":
        raise InputError(f"{where} holds {mask.data.dtype}. Give booleans or real numbers.")
    if mask.affine is not None and variable.affine is not None:
        step = np.linalg.norm(variable.affine[:3, :3], axis=0).min()
        corner = np.array([*(*mask.data.shape, 1, 1)[:3], 1])
        if (np.abs(mask.affine - variable.affine) @ corner).max() > _TOLERANCE * step:
            raise another_grid(
                f"its affine is {mask.affine[:3].round(4).tolist()}, "
                f"not {variable.affine[:3].round(4).tolist()}"
            )

    sizes = dict(zip(variable.dims, variable.data.shape, strict=True))
    dims = _matching_dims(mask, variable, is_renamed)
    for dim, own, size in zip(dims, mask.dims, mask.data.shape, strict=True):
        # One slice of a scan is not a mask for all of it, though one time step is.
        spreads = size == 1 and not (mask.affine is not None and own in ("x", "y", "z"))
        if size != sizes.get(dim) and not spreads:
            raise another_grid(
                f"it has {dict(zip(mask.dims, mask.data.shape, strict=True))}, not {sizes}"
            )
        is_recast = is_renamed and mask.roles.get(own) != variable.roles.get(dim)
        if size > 1 and own in mask.coords and dim in variable.coords and not is_recast:
            theirs, ours = mask.coords[own], variable.coords[dim]
            given, wanted = unit_of(mask.units.get(own)), unit_of(variable.units.get(dim))
            if given and wanted and given != wanted and theirs.dtype.kind in "iuf":
                theirs = theirs * (given.size / wanted.size)
            if mask.affine is None and not _same_coordinates(theirs, ours):
                raise another_grid(
                    f"its {own!r} runs from {theirs[0]} to {theirs[-1]}, and the data's from "
                    f"{ours[0]} to {ours[-1]}, or they differ in between"
                )

    data: da.Array = lazily(mask.data)[tuple(slice(None) if dim in sizes else 0 for dim in dims)]
    kept = [dim for dim in dims if dim in sizes]
    data = data.transpose([kept.index(dim) for dim in variable.dims if dim in kept])
    data = data[tuple(slice(None) if dim in kept else None for dim in variable.dims)]
    if data.dtype.kind == "f":
        data = da.where(da.isnan(data), 0, data)
    return data


def _matching_dims(mask: Variable, variable: Variable, is_renamed: bool) -> tuple[str, ...]:
    """For each of the mask's axes, the variable's dimension that it runs along; "" for none."""
    are_named = all(each.dims != unnamed_dims(len(each.dims)) for each in (mask, variable))
    is_alike = mask.data.shape == variable.data.shape
    if are_named and not (is_renamed and (is_alike or set(mask.dims) - set(variable.dims))):
        return mask.dims
    spare = ("",) * len(mask.dims)
    if mask.affine is not None or variable.affine is not None:
        return (*variable.dims, *spare)[: len(mask.dims)]  # a scan's space axes come first
    return (*spare, *variable.dims)[len(variable.dims) :]


def _same_coordinates(theirs: np.ndarray, ours: np.ndarray) -> bool:
    try:
        return bool(np.abs(theirs - ours).max() <= np.abs(np.diff(ours)).min() * _TOLERANCE)
    except TypeError:  # times against numbers, or two calendars
        return False
