"""Write a tree of arrays as one NetCDF file, a piece at a time."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import netCDF4
import numpy as np

from sandwich_dask.errors import InputError, TransientError
from sandwich_dask.formats.common.base import Compute
from sandwich_dask.formats.common.reading import computed, regions, slab_shape
from sandwich_dask.formats.common.tree import Node, Tree, join, split
from sandwich_dask.formats.netcdf.read import LIBRARY_LOCK, Storage, within
from sandwich_dask.formats.zarr.write import as_json

_CLASSIC_TYPES = ("int8", "int16", "int32", "float32", "float64")
_ALL_TYPES = (*_CLASSIC_TYPES, "int64", "uint8", "uint16", "uint32", "uint64")
_RESERVE = "sandwich_header_reserve"


def check_netcdf(tree: Tree, name: str, dtype: np.dtype[Any]) -> None:
    """Refuse a tree, or a dtype for its results, that the file called ``name`` could not hold."""
    model = _data_model(tree, name)
    allowed = _ALL_TYPES if model in ("NETCDF4", "NETCDF3_64BIT_DATA") else _CLASSIC_TYPES
    if dtype.name not in allowed:
        way_out = ", or end the target's name in .nc4" if dtype.name in _ALL_TYPES else ""
        raise InputError(f"{model} cannot hold {dtype}. Give --dtype as one of {allowed}{way_out}.")
    for path, node in tree.arrays.items():
        if node.data.dtype.kind not in "biufSUTO":
            raise InputError(f"NetCDF cannot hold {path!r}, of {node.data.dtype}. Write to Zarr.")
    _dimensions(tree)


def write_netcdf(tree: Tree, path: Path, compute: Compute) -> None:
    tree = replace(tree, arrays={name: _named(node) for name, node in tree.arrays.items()})
    with _writing(path):
        dataset = netCDF4.Dataset(path, "w", format=_data_model(tree, path.name))  # type: ignore[arg-type]
    try:
        with _writing(path):
            variables = _define(dataset, tree)
        for name, node in tree.arrays.items():
            piece = slab_shape(node.data.shape, node.chunks)
            blocks: Any = ((part, node.data[part]) for part in regions(node.data.shape, piece))
            if isinstance(node.data, da.Array):
                blocks = computed(node.data, compute)
            for region, block in blocks:
                with _writing(path):
                    variables[name][region or ...] = _storable(block, node)
    finally:
        with _writing(path):
            dataset.close()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    with LIBRARY_LOCK:
        try:
            yield
        except RuntimeError as error:  # how the library reports every failure
            if "HDF error" in str(error) or "NetCDF:" not in str(error):
                raise TransientError(
                    f"Cannot write {path.name}: {error}. Is the disk full?"
                ) from error
            raise InputError(f"Cannot write {path.name}: {error}. Write to Zarr.") from error


def _data_model(tree: Tree, name: str) -> str:
    """The source's, unless the name asks for NetCDF 4 or the arrays have outgrown it."""
    if name.lower().endswith(".nc4"):
        return "NETCDF4"
    sizes = [math.prod(n.data.shape) * n.data.dtype.itemsize for n in tree.arrays.values()]
    if tree.data_model.startswith("NETCDF3") and max(sizes, default=0) > 2**32 - 4:
        return "NETCDF3_64BIT_DATA"
    if tree.data_model == "NETCDF3_CLASSIC" and sum(sizes) > 2**31 - 2**24:
        return "NETCDF3_64BIT_OFFSET"
    return tree.data_model


def _named(node: Node) -> Node:
    """NetCDF needs names, and one name has one length."""
    made_up = tuple(f"dim_{axis}_{size}" for axis, size in enumerate(node.data.shape))
    return node if node.dims is not None else replace(node, dims=made_up)


def _dimensions(tree: Tree) -> dict[str, int | None]:
    if tree.dimensions:
        return tree.dimensions
    found: dict[str, int | None] = {}
    for path, node in tree.arrays.items():
        for dim, size in zip(_named(node).dims or (), node.data.shape, strict=True):
            if found.setdefault(join(split(path)[0], dim), size) != size:
                raise InputError(
                    f"NetCDF cannot hold {path!r}, whose dimension {dim!r} has another length "
                    "in a variable beside it. Write to Zarr."
                )
    return found


def _define(dataset: Any, tree: Tree) -> dict[str, Any]:
    groups = {path: dataset.createGroup(path) if path else dataset for path in tree.groups}
    for path, attrs in tree.groups.items():
        _set_attrs(groups[path], attrs)
    for path, size in _dimensions(tree).items():
        groups[split(path)[0]].createDimension(split(path)[1], size)
    if dataset.data_model.startswith("NETCDF3"):
        # A growing header moves all the data behind it, each time. So it starts long.
        dataset.set_fill_off()
        room = sum(len(json.dumps(as_json(n.attrs))) * 4 + 512 for n in tree.arrays.values())
        dataset.setncattr(_RESERVE, " " * room)
    variables = {}
    for path, node in tree.arrays.items():
        variables[path] = _create(groups[split(path)[0]], split(path)[1], node)
        if _RESERVE in dataset.ncattrs():
            dataset.delncattr(_RESERVE)
        _set_attrs(variables[path], {k: v for k, v in node.attrs.items() if k != "_FillValue"})
    return variables


def _stored_type(node: Node) -> Any:
    dtype = node.data.dtype
    if dtype.kind in "SUTO":
        return dtype if dtype == "S1" else str
    return {"bool": np.int8, "float16": np.float32}.get(dtype.name, dtype)


def _storable(block: Any, node: Node) -> Any:
    if _stored_type(node) is not str:
        return block.astype(_stored_type(node), copy=False)
    return (np.char.decode(block) if block.dtype.kind == "S" else block).astype(object)


def _create(group: Any, name: str, node: Node) -> Any:
    storage, shape = node.like, node.data.shape
    if not isinstance(storage, Storage):  # from Zarr, whose chunks may overhang the array
        numeric = bool(shape) and _stored_type(node) is not str
        storage = (
            Storage(getattr(storage, "chunks", node.chunks), 1, shuffle=True)
            if numeric
            else Storage()
        )
    # A chunk may overhang an unlimited dimension alone.
    sizes = zip(node.dims or (), shape, storage.chunks or shape, strict=True)
    room = tuple(chunk if _is_unlimited(group, dim) else size for dim, size, chunk in sizes)
    fill = node.attrs.get("_FillValue")
    if fill is None and node.is_result:
        fill = np.nan if node.data.dtype.kind == "f" else False
    variable = group.createVariable(
        name,
        _stored_type(node),
        node.dims,
        compression="zlib" if storage.deflate else None,
        complevel=storage.deflate,
        shuffle=storage.shuffle,
        fletcher32=storage.checksum,
        chunksizes=storage.chunks and within(room, storage.chunks),
        fill_value=fill,
    )
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    if storage.chunks:  # pieces are whole chunks, and each variable's cache lives until the close
        variable.set_var_chunk_cache(size=2**20)
    if node.data.dtype.kind == "b":
        variable.setncattr("dtype", "bool")  # xarray's mark
    return variable


def _is_unlimited(group: Any, dim: str) -> bool:
    found = group.dimensions.get(dim)
    return _is_unlimited(group.parent, dim) if found is None else bool(found.isunlimited())


def _set_attrs(holder: Any, attrs: dict[str, Any]) -> None:
    flat = {name: _flat(value) for name, value in attrs.items() if name != "_NCProperties"}
    try:
        holder.setncatts(flat)
    except AttributeError as error:
        raise InputError(
            f"NetCDF cannot hold one of the attributes {list(flat)}: {error}. Write to Zarr."
        ) from error


def _flat(value: Any) -> Any:
    """An attribute as NetCDF can hold it: text, numbers or a list of either; else JSON text."""
    items = value if isinstance(value, list) else [value]
    kinds = {type(item) for item in items}
    if (isinstance(value, np.ndarray | np.generic | bytes) and np.ndim(value) < 2) or kinds == {
        str
    }:
        return value
    return value if kinds and kinds <= {int, float} else json.dumps(as_json(value))
