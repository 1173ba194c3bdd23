"""A stored array decoded as it is read, and the attributes of its result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from sandwich_dask.formats.common.base import LazyArray, Output
from sandwich_dask.formats.common.reading import FileArray, Region
from sandwich_dask.formats.common.tree import RECORD
from sandwich_dask.labelled.derivatives import derivative_attrs, error_attrs
from sandwich_dask.labelled.packing import PACKING, RANGES, Packing, packing_of

_STALE = (*PACKING, *RANGES, "least_significant_digit", "_Quantize")


@dataclass(frozen=True, eq=False)
class Unpacked(FileArray):
    stored: LazyArray
    packing: Packing

    def read(self, region: Region) -> NDArray[Any]:
        return self.packing.decode(self.stored[region])


def unpack(stored: LazyArray, attrs: Mapping[str, Any], where: str) -> LazyArray:
    """Apply packing and turn holes into NaN, lazily. An array with neither comes back as it is."""
    if (packing := packing_of(stored.dtype, attrs, where)) is None:
        return stored
    return Unpacked(where, stored.shape, packing.dtype, stored.chunks, stored, packing)


def result_attrs(attrs: Mapping[str, Any], output: Output) -> dict[str, Any]:
    """The source's attributes that still hold for ``output``, and its record."""
    kept = {name: value for name, value in attrs.items() if not name.startswith(_STALE)}
    if output.suffix == "derivative":
        kept = derivative_attrs(kept, output.variable.name or "data", output.steps)
    elif output.suffix:
        kept = error_attrs(kept, output.variable.name or "data")
    return {**kept, RECORD: dict(output.record)}
