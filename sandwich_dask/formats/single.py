"""A source that is one bare Zarr array."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.formats.cf.packing import as_variable, result_attrs
from sandwich_dask.formats.common.base import Output, Variable
from sandwich_dask.formats.common.tree import Node, unnamed_dims
from sandwich_dask.formats.zarr.write import ZarrWriter
from sandwich_dask.labelled.selection import Catalogue, Header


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
    """A Zarr array on its own. Its dimensions mean what their names say."""
    dims = node.dims or unnamed_dims(node.data.ndim)
    if len(set(dims)) < len(dims):
        raise InputError(f"{where} repeats a dimension, {dims}. Name them apart with --axes.")
    header = Header(dims, node.data.shape, node.data.dtype, node.attrs)
    variable = as_variable("", node, Catalogue({"": header}, {"": {}}, np.asarray), where)
    per = tuple(dim for dim, role in variable.roles.items() if role == "channel")
    per = tuple(dim for dim in per if dim not in variable.default_dims)
    variable = replace(variable, default_per=per)
    return SingleSource("Zarr", where, variable, node, node.like.metadata.zarr_format)
