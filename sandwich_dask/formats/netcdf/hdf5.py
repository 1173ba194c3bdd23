"""Open an HDF5 file that is not NetCDF as a tree of lazy arrays."""

import importlib
import importlib.util
import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import h5py  # type: ignore[import-untyped]
import numpy as np
from numpy.typing import NDArray

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.reading import FileArray, Region, native, slab_shape
from sandwich_dask.formats.common.tree import Node, Tree, split
from sandwich_dask.formats.netcdf.read import LIBRARY_LOCK, Storage, within
from sandwich_dask.storage.location import Location

_NETCDF_MARKS = {"_NCProperties", "_Netcdf4Dimid", "_nc3_strict"}
_BOOKKEEPING = {"CLASS", "NAME", "DIMENSION_LABELS", "DIMENSION_LIST", "REFERENCE_LIST"}


@dataclass(frozen=True, eq=False)
class _Dataset(FileArray):
    """The file is opened for each read, so that no HDF5 lock outlives the job."""

    location: Location
    path: str

    def read(self, region: Region) -> NDArray[Any]:
        with _opened(self.location) as file:
            dataset = file[self.path]
            if self.dtype.kind == "O":
                dataset = dataset.asstr("utf-8", "replace")
            return np.asarray(dataset[region], self.dtype)


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    if importlib.util.find_spec("hdf5plugin"):
        importlib.import_module("hdf5plugin")  # which registers its filters
    with ExitStack() as stack:
        stack.enter_context(LIBRARY_LOCK)  # the two libraries may share one HDF5
        yield stack.enter_context(
            h5py.File(location.local or stack.enter_context(location.open()), "r")
        )


def read_plain_hdf5(location: Location) -> tuple[Tree, list[str], dict[str, str]] | None:
    """The tree, what it leaves out, and the arrays' other paths. None if the file is NetCDF."""
    with _opened(location) as file:
        if _NETCDF_MARKS & set(file.attrs):
            return None
        links: dict[str, Any] = {}
        file.visititems_links(links.__setitem__)
        members = (file[path] for path, link in links.items() if isinstance(link, h5py.HardLink))
        arrays = [each for each in members if isinstance(each, h5py.Dataset) and each.ndim]
        # Older NetCDF leaves no mark, but a scale on every axis.
        if arrays and all(each.is_scale or all(map(len, each.dims)) for each in arrays):
            return None
        tree, left_out, aliases = Tree({"": _attrs(file)}, {}), [], {}
        seen: dict[Any, str] = {}
        for path in sorted(links, key=lambda path: not isinstance(links[path], h5py.HardLink)):
            if isinstance(links[path], h5py.ExternalLink):
                left_out.append(f"{path!r} is a link to {links[path].filename}, and is left out.")
            elif (member := file.get(path)) is None or isinstance(member, h5py.Datatype):
                continue
            elif _NETCDF_MARKS & set(member.attrs):
                return None
            elif seen.setdefault(member.id, path) != path:
                aliases[path] = seen[member.id]
            elif isinstance(member, h5py.Group):
                tree.groups[path] = _attrs(member)
            elif member.shape is None or not (
                member.dtype.kind in "biuf" or h5py.check_string_dtype(member.dtype)
            ):
                left_out.append(f"{path!r} holds neither real numbers nor text, and is left out.")
            else:
                tree.arrays[path] = _node(member, location, path)
    return tree, left_out, aliases


def _node(dataset: Any, location: Location, path: str) -> Node:
    where, shape, attrs = f"{path!r} in {location}", dataset.shape, _attrs(dataset)
    _require_readable(dataset, location, where)
    dtype = native(np.dtype(dataset.dtype.str)) if dataset.dtype.kind in "biuf" else np.dtype("O")
    if meanings := h5py.check_enum_dtype(dataset.dtype):
        attrs.setdefault("flag_values", np.array(list(meanings.values()), dtype))
        attrs.setdefault("flag_meanings", " ".join(n.replace(" ", "_") for n in meanings))
    if dtype.kind in "iuf" and dataset.fillvalue:  # 0 is the default, and says nothing
        attrs.setdefault("_FillValue", dataset.fillvalue)
    unit = dataset.chunks and within(shape, dataset.chunks)
    chunks = within(shape, slab_shape(shape, unit))
    is_packed = dataset.compression is not None
    storage = Storage(
        unit if dtype.kind != "O" else None, int(is_packed and dtype.kind != "O"), is_packed
    )
    data = _Dataset(where, shape, dtype, chunks, location, path)
    return Node(data, _dims(dataset, attrs), attrs, chunks, like=storage)


def _require_readable(dataset: Any, location: Location, where: str) -> None:
    layout = dataset.id.get_create_plist()
    for code, *_ in map(layout.get_filter, range(layout.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(f"{where} needs the HDF5 filter {code}. Try: pip install hdf5plugin")
    # HDF5 gives the fill value for the part of a virtual dataset whose file it cannot find.
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        folder = location.local and location.local.parent
        if source.file_name != "." and not (folder and (folder / source.file_name).exists()):
            raise InputError(
                f"{where} is a virtual dataset, and its part {source.file_name} is not there. "
                "Put all its files on one disk, where it expects them."
            )


def _dims(dataset: Any, attrs: dict[str, Any]) -> tuple[str, ...] | None:
    """From dimension scales or labels, or as ilastik and other imaging programs name them."""
    if dataset.is_scale and dataset.ndim == 1:
        return (split(dataset.name)[1],)
    stated: list[Any] = [[split(d[0].name)[1] if len(d) else d.label for d in dataset.dims]]
    with suppress(KeyError, TypeError, ValueError):
        stated.append([axis["key"] for axis in json.loads(attrs["axistags"])["axes"]])
    if isinstance(letters := attrs.get("axes"), str) and letters.isalpha():
        stated.append(list(letters.lower()))
    for names in stated:
        names = [name or f"dim_{axis}" for axis, name in enumerate(names)] if any(names) else []
        if len(set(names)) == len(names) == dataset.ndim:
            return tuple(names)
    return None


def _attrs(holder: Any) -> dict[str, Any]:
    """Those that are numbers or text. The rest refer to places in this file."""
    attrs: dict[str, Any] = {}
    for name in holder.attrs:
        with suppress(OSError, TypeError):
            value = np.asarray(holder.attrs[name])
            if name in _BOOKKEEPING and (name != "NAME" or "CLASS" in holder.attrs):
                continue
            items = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in value.flat]
            if value.dtype.kind in "iuf":
                attrs[name] = value.astype(native(value.dtype))[()]
            elif value.dtype.kind == "b":
                attrs[name] = value.tolist()
            elif items and all(isinstance(item, str) for item in items):
                # Imaris spells its text as arrays of letters.
                is_one = len(items) == 1 or value.dtype == "S1"
                attrs[name] = "".join(items) if is_one else list(map(str, items))
    return attrs
