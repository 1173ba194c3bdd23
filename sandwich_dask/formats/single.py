"""A source that is one unnamed array: a bare Zarr array, a scan or a stack."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sandwich_dask.errors import InputError
from sandwich_dask.formats.base import Output, Variable
from sandwich_dask.formats.packing import result_attrs, unpack
from sandwich_dask.formats.tree import Node, unnamed_dims
from sandwich_dask.formats.zarr_write import ZarrWriter


@dataclass(frozen=True)
class SingleSource:
    format: str
    where: str
    variable: Variable
    node: Node  # what a Zarr target keeps of it
    zarr_format: int

    def variables(self, names: Sequence[str], dims: Sequence[str]) -> list[Variable]:
        if names:
            raise InputError(
                f"{self.where} is a single array, with no variable {names[0]!r}. Leave out --var."
            )
        return [self.variable]

    def write_zarr(self, outputs: Sequence[Output], writer: ZarrWriter) -> None:
        (output,) = outputs
        attrs = result_attrs(self.node.attrs, output)
        writer.array("", replace(self.node, data=output.data, attrs=attrs, is_result=True))


def bare_array(node: Node, where: str) -> SingleSource:
    """A Zarr array on its own. Every dimension is smoothed, unless its name says channels."""
    dims = node.dims or unnamed_dims(node.data.ndim)
    names = {dim.lower() for dim in dims}
    channels = {"channel", "channels"} | ({"c"} if {"y", "x"} <= names else set())
    per = tuple(dim for dim in dims if dim.lower() in channels)
    smoothed = tuple(dim for dim in dims if dim not in per)
    variable = Variable("", unpack(node.data, node.attrs, where), dims, {}, smoothed, per)
    return SingleSource("Zarr", where, variable, node, node.like.metadata.zarr_format)
