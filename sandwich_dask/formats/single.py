"""A source that is one unnamed array: a bare Zarr array, a scan or a stack."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sandwich_dask.errors import InputError
from sandwich_dask.formats.cf.packing import result_attrs, unpack
from sandwich_dask.formats.common.base import Output, Variable
from sandwich_dask.formats.common.tree import RECORD, Node, unnamed_dims
from sandwich_dask.formats.zarr.write import ZarrWriter

_TILE = 512


@dataclass(frozen=True)
class SingleSource:
    format: str
    where: str
    variable: Variable
    node: Node  # what a Zarr target keeps of it
    zarr_format: int = 3

    def variables(self, names: Sequence[str], dims: Sequence[str]) -> list[Variable]:
        if names:
            raise InputError(
                f"{self.where} is a single array, with no variable {names[0]!r}. Leave out --var."
            )
        return [self.variable]

    def fields(self) -> list[str]:
        return [self.variable.name]

    def write_zarr(self, outputs: Sequence[Output], writer: ZarrWriter) -> None:
        (output,) = outputs
        attrs = result_attrs(self.node.attrs, output)
        writer.array("", replace(self.node, data=output.data, attrs=attrs, is_result=True))


def bare_array(node: Node, where: str) -> SingleSource:
    """A Zarr array on its own. Every dimension is smoothed, unless its name says channels."""
    dims = node.dims or unnamed_dims(node.data.ndim)
    names = {dim.lower() for dim in dims}
    channels = {"channel", "channels"} | ({"c", "s"} if {"y", "x"} <= names else set())
    per = tuple(dim for dim in dims if dim.lower() in channels)
    smoothed = tuple(dim for dim in dims if dim not in per)
    stated = node.attrs.get("spacing") if RECORD in node.attrs else None  # by ``image_node``
    coords = even_coords(dims, node.data.shape, stated) if isinstance(stated, dict) else {}
    variable = Variable("", unpack(node.data, node.attrs, where), dims, coords, smoothed, per)
    return SingleSource("Zarr", where, variable, node, node.like.metadata.zarr_format)


def even_coords(
    dims: Sequence[str], shape: Sequence[int], spacing: Mapping[str, float]
) -> dict[str, NDArray[Any]]:
    """Coordinates from 0 for each dimension whose step is stated; writers put 0 for unknown."""
    return {
        dim: np.arange(size) * float(spacing[dim])
        for dim, size in zip(dims, shape, strict=True)
        if 0 < abs(spacing.get(dim, 0)) < np.inf
    }


def image_node(variable: Variable, spacing: Mapping[str, float], units: Mapping[str, str]) -> Node:
    """How a scan or a stack is laid out in Zarr: in tiles that divide the pieces it is read in."""
    data = variable.data
    chunks = tuple(
        1 if dim in variable.default_per else min(size, _TILE) if piece >= size else piece
        for dim, size, piece in zip(variable.dims, data.shape, data.chunks, strict=True)
    )
    attrs: dict[str, Any] = {
        "spacing": {dim: spacing[dim] for dim in variable.coords},
        "spacing_units": {dim: units[dim] for dim in variable.coords if dim in units},
    }
    if variable.affine is not None:
        attrs["affine"] = variable.affine
    return Node(data, variable.dims, attrs, chunks)
