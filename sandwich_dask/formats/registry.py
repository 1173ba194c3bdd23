"""What a job asks of the formats: open a source, check a target, write a result.

Each format's library is imported when a file needs it, since start-up counts in a short job.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, Protocol, cast

import dask.array as da
import zarr
from zarr.abc.store import Store

from sandwich_dask.errors import InputError
from sandwich_dask.formats import masks
from sandwich_dask.formats.base import Compute, Output, Source, StoreBlocks, Variable
from sandwich_dask.formats.detect import SUFFIXES, format_of_content, format_of_name
from sandwich_dask.formats.single import SingleSource, bare_array
from sandwich_dask.formats.zarr_read import open_root, read_node, read_tree
from sandwich_dask.formats.zarr_write import ZarrWriter
from sandwich_dask.storage.location import Location

__all__ = [
    "is_result",
    "open_mask",
    "open_source",
    "sibling_needed",
    "target_kind",
    "write_file",
    "write_zarr",
]


class _Opened(Source, Protocol):
    @property
    def zarr_format(self) -> int: ...
    def write_zarr(self, outputs: Sequence[Output], writer: ZarrWriter) -> None: ...


def open_source(location: Location) -> Source:
    """Open ``location`` as the format that its content shows. Reads metadata alone."""
    where = str(location)
    root = open_root(location.zarr_store(), where, consolidated=location.local is None)
    if root is None:
        raise InputError(f"{where} is not a Zarr store.")
    if isinstance(root, zarr.Array):
        return bare_array(read_node(root, where), where)
    from sandwich_dask.formats.dataset import DatasetSource

    return DatasetSource("Zarr", where, read_tree(root, where))


def open_mask(location: Location, variable: Variable) -> da.Array:
    """The mask or weights at ``location``, lazy, and shaped to broadcast against ``variable``."""
    mask = masks.choose(open_source(location), variable, str(location))
    return masks.align(mask, variable, str(location))


def target_kind(source: Source, target: Location) -> Literal["zarr", "file"]:
    """Whether ``write_zarr`` or ``write_file`` writes ``target``; an error if neither can."""
    if kind := format_of_name(target.name):
        raise InputError(f"{source.format} cannot be written as {kind} ({SUFFIXES[kind][0]}).")
    return "zarr"


def sibling_needed(source: Source, target: Location) -> bool:
    """Whether ``target`` holds one array, so that each further output needs a target of its own."""
    return isinstance(source, SingleSource)


def is_result(location: Location) -> bool:
    """Whether ``location`` holds an array store, or a file of the format that its name says."""
    try:
        if kind := format_of_name(location.name):
            return format_of_content(location) == kind
        return open_root(location.zarr_store(), str(location), consolidated=True) is not None
    except InputError:
        return False


def write_zarr(
    source: Source,
    outputs: Sequence[Output],
    store: Store,
    store_blocks: StoreBlocks,
    name: str = "",
) -> None:
    """Write the result into ``store`` now, filling each large array through ``store_blocks``.

    ``name`` is the target's, since a scan or a stack becomes OME-Zarr under ``*.ome.zarr``.
    ``store`` must list and give back the metadata written to it, which is consolidated last.
    """
    opened = cast("_Opened", source)
    opened.write_zarr(outputs, ZarrWriter(store, store_blocks, opened.zarr_format))


def write_file(source: Source, outputs: Sequence[Output], path: Path, compute: Compute) -> None:
    """Write the result to ``path`` now, piece by piece, in the format that its name says."""
    raise InputError(f"{source.format} cannot be written as {path.name}.")
