"""Open a Zarr array or hierarchy, of format 2 or 3."""

import asyncio
import base64
import struct
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import Store
from zarr.errors import NodeNotFoundError, ZarrUserWarning
from zarr.storage import StorePath

from sandwich_dask.errors import InputError, ignoring
from sandwich_dask.formats.common.reading import FileArray, Region, blaming, native
from sandwich_dask.formats.common.tree import Node, Tree, join
from sandwich_dask.formats.zarr.metadata import DIMENSIONS, Validating, with_true_keys
from sandwich_dask.storage.direct import DirectChunks, unwritten
from sandwich_dask.storage.intact import checked


@dataclass(frozen=True, eq=False)
class ZarrArray(FileArray):
    array: Any

    def read(self, region: Region) -> NDArray[Any]:
        block = unwritten(self.array, region)
        if block is None and (direct := DirectChunks.of(self.array, region)):
            block = direct.read(region)
        return np.asarray(checked(self.array)[region]) if block is None else block


@contextmanager
def quietly() -> Iterator[None]:
    """Hide Zarr's remarks on stray files and on extensions, which the source's author chose."""
    with ignoring(ZarrUserWarning), ignoring(Warning, ".*does not have a Zarr V3 specification"):
        yield


@contextmanager
def opening(where: str) -> Iterator[None]:
    """Read metadata quietly, and tell an unknown codec from damage."""
    with blaming(where), quietly():
        try:
            yield
        except (KeyError, ValueError) as error:
            if "codec" not in f"{type(error).__name__} {error}".lower():
                raise
            raise InputError(
                f"Cannot read {where}: it uses an unknown codec ({error}). "
                "Install the package that provides the codec."
            ) from error


def open_root(store: Store, where: str, *, consolidated: bool, path: str = "") -> Any:
    """The ``zarr.Array`` or ``zarr.Group`` at the top of ``store``, or None if there is neither.

    Consolidated metadata may be stale, so it serves only where requests are dear.
    """
    store = Validating(store, where)
    with opening(where):
        try:
            root = zarr.open(store, mode="r", path=path)
        except NodeNotFoundError:
            return None
        if isinstance(root, zarr.Group) and not consolidated:
            return zarr.open_group(store, mode="r", path=path, use_consolidated=False)
        return root


def read_node(array: Any, where: str) -> Node:
    """Describe ``array``, with xarray's conventions for dimensions and holes made explicit."""
    store = array.store.inner if isinstance(array.store, Validating) else array.store
    with opening(where):
        metadata = await_now(with_true_keys(array, where))
        array = zarr.Array(zarr.AsyncArray(metadata, StorePath(store, array.path)))
    attrs = dict(array.attrs)
    names = attrs.pop(DIMENSIONS, None) or getattr(array.metadata, "dimension_names", None)
    dims = None
    if names and len(names) == array.ndim and any(names):
        dims = tuple(str(name or f"dim_{axis}") for axis, name in enumerate(names))
    if array.metadata.zarr_format == 2:
        # Zero is the default fill value of most writers, and so says nothing about holes.
        if dims and array.dtype.kind in "iuf" and array.fill_value:
            attrs.setdefault("_FillValue", array.fill_value)
    elif array.dtype.kind == "f" and isinstance(attrs.get("_FillValue"), str):
        attrs["_FillValue"] = _decode_float(attrs["_FillValue"])
    data = ZarrArray(where, array.shape, native(array.dtype), array.shards or array.chunks, array)
    return Node(data, dims if array.ndim else (), attrs, data.chunks, like=array)


def await_now(request: Coroutine[Any, Any, Any]) -> Any:
    """Run a store's request to its end, on a thread of its own: a notebook's has a loop already."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(asyncio.run, request).result()


def read_document(group: zarr.Group, key: str) -> bytes | None:
    """A file in ``group`` that is no part of Zarr."""
    found = await_now((group.store_path / key).get())
    return None if found is None else bytes(found.to_bytes())


def _decode_float(text: str) -> float | str:
    """As xarray writes it. Other text is left for the decoder to refuse by name."""
    with suppress(ValueError):
        return float(text)
    with suppress(ValueError, struct.error):
        return float(struct.unpack("<d", base64.standard_b64decode(text))[0])
    return text


def read_tree(
    root: zarr.Group, where: str, children: Callable[[dict[str, Any]], list[str]] | None = None
) -> Tree:
    """Every group and array under ``root``, in an order that does not depend on the store.

    A web server lists nothing, so there ``children`` tells from a group's attributes what to try.
    """
    listed = root.store.supports_listing or root.metadata.consolidated_metadata is not None
    with opening(where):
        if listed:
            members = dict(root.members(max_depth=None))
        elif children:
            members = dict(_named_members(root, children))
        else:
            raise InputError(
                f"{where} cannot be listed, and has no consolidated metadata. "
                "Give the address of one array in it, or run zarr.consolidate_metadata on it."
            )
        tree = Tree({"": dict(root.attrs)}, {}, root.metadata.zarr_format)
        for path, member in sorted(members.items()):
            if isinstance(member, zarr.Group):
                tree.groups[path] = dict(member.attrs)
            else:
                tree.arrays[path] = read_node(member, join(where, path))
    return tree


def _named_members(
    group: zarr.Group, children: Callable[[dict[str, Any]], list[str]]
) -> Iterator[tuple[str, Any]]:
    for name in children(dict(group.attrs)):
        if (member := group.get(name)) is not None:
            yield name, member
        if isinstance(member, zarr.Group):
            for path, below in _named_members(member, children):
                yield join(name, path), below
