"""Open a NetCDF 3 or 4 file as a tree of lazy arrays."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.detect import first_bytes
from sandwich_dask.formats.common.files import RawArray, require_length
from sandwich_dask.formats.common.reading import FileArray, Region, native, require, slab_shape
from sandwich_dask.formats.common.tree import Node, Tree, join
from sandwich_dask.formats.netcdf.classic import read_layouts
from sandwich_dask.storage.location import Location

LIBRARY_LOCK = threading.RLock()
"""Held around every call to the NetCDF library, which is not safe for threads."""

_LONGEST_AXIS = 2**31
_READ_AHEAD = 2**16  # the library reads a header in blocks, and so past its end


@dataclass(frozen=True)
class Storage:
    """How a NetCDF 4 variable is stored; ``chunks`` is None if it is contiguous."""

    chunks: tuple[int, ...] | None = None
    deflate: int = 0  # zlib's level
    shuffle: bool = False
    checksum: bool = False


@dataclass(frozen=True, eq=False)
class Hdf5Array(FileArray):
    """The file is opened for each read, so that no HDF5 lock outlives the job."""

    location: Location
    path: str

    def read(self, region: Region) -> NDArray[Any]:
        with _opened(self.location) as dataset:
            block = dataset[self.path][region or ...]
        if self.dtype.kind == "O":
            decode = np.vectorize(lambda v: v.decode() if isinstance(v, bytes) else v, [object])
            block = decode(block)
        return np.asarray(block)


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    if location.local is not None:
        with LIBRARY_LOCK, netCDF4.Dataset(location.local) as dataset:
            dataset.set_auto_maskandscale(False)
            dataset.set_auto_chartostring(False)
            yield dataset
    else:
        require("NetCDF 4 at a URL", "netcdf", "h5netcdf", "h5py")
        from h5netcdf.legacyapi import Dataset  # type: ignore[import-untyped]

        with location.open() as file, Dataset(file, "r") as dataset:
            yield dataset


def read_netcdf(location: Location) -> tuple[Tree, list[str]]:
    """The tree, and a sentence on each variable that it leaves out."""
    if first_bytes(location, 3) != b"CDF":
        with _opened(location) as dataset:
            return _describe(dataset, location)
    with location.open() as file:
        header, layouts = read_layouts(file)
    with LIBRARY_LOCK, netCDF4.Dataset("header", memory=header + bytes(_READ_AHEAD)) as dataset:
        tree, _ = _describe(dataset, location)
    needed = 0
    for (path, node), layout in zip(tree.arrays.items(), layouts, strict=True):
        where, shape = f"{path!r} in {location}", node.data.shape
        data = RawArray(where, shape, node.data.dtype, node.chunks, location, layout)
        tree.arrays[path] = replace(node, data=data)
        needed = max(needed, layout.end(shape))
    require_length(location, needed)
    return tree, []


def _describe(dataset: Any, location: Location) -> tuple[Tree, list[str]]:
    tree, left_out = Tree({}, {}, data_model=dataset.data_model), []
    groups = [("", dataset)]
    for path, group in groups:
        tree.groups[path] = _attrs(group)
        for name, dimension in group.dimensions.items():
            tree.dimensions[join(path, name)] = None if dimension.isunlimited() else len(dimension)
        for name, variable in group.variables.items():
            if node := _node(variable, location, name := join(path, name)):
                tree.arrays[name] = node
            else:
                left_out.append(f"{name!r} has a compound or ragged type, and is left out.")
        groups.extend((join(path, name), child) for name, child in group.groups.items())
    return tree, left_out


def within(shape: tuple[int, ...], chunks: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(max(1, min(*both)) for both in zip(chunks, shape, strict=True))


def _attrs(holder: Any) -> dict[str, Any]:
    attrs = {name: holder.getncattr(name) for name in holder.ncattrs()}
    if isinstance(holder, netCDF4.Dataset | netCDF4.Variable):
        for name, value in attrs.items():
            if isinstance(value, str) and "\N{REPLACEMENT CHARACTER}" in value:
                # Older archives write their degree signs and names in Latin-1.
                as_bytes = holder.getncattr(name, encoding="latin-1")
                if "\N{REPLACEMENT CHARACTER}".encode().decode("latin-1") not in as_bytes:
                    attrs[name] = as_bytes
    return attrs


def _node(variable: Any, location: Location, path: str) -> Node | None:
    where, attrs = f"{path!r} in {location}", _attrs(variable)
    dtype = np.dtype(object) if variable.dtype is str else native(np.dtype(variable.dtype))
    ragged = "vltype" in type(variable.datatype).__name__.lower() or dtype.kind == "O"
    if dtype.kind == "V" or (ragged and variable.dtype is not str):
        return None
    if meanings := getattr(variable.datatype, "enum_dict", None):
        attrs.setdefault("flag_values", np.array(list(meanings.values()), dtype))
        attrs.setdefault("flag_meanings", " ".join(n.replace(" ", "_") for n in meanings))
    chunking, filters = variable.chunking(), variable.filters() or {}
    packers = ("zlib", "zstd", "bzip2", "szip", "blosc")
    storage = Storage(
        tuple(chunking) if isinstance(chunking, list | tuple) else None,
        min(max(filters.get("complevel") or 1, 1), 9) if any(map(filters.get, packers)) else 0,
        bool(filters.get("shuffle")),
        bool(filters.get("fletcher32")),
    )
    shape = tuple(map(int, variable.shape))
    if max(shape, default=0) > _LONGEST_AXIS:
        raise InputError(f"{where} claims the shape {shape}. An axis can have at most 2**31 cells.")
    chunks = within(shape, slab_shape(shape, storage.chunks and within(shape, storage.chunks)))
    data = Hdf5Array(where, shape, dtype, chunks, location, path)
    return Node(data, tuple(variable.dimensions), attrs, chunks, like=storage)
