"""Telling whether a job is the same as an earlier one, without reading the data."""

import hashlib
import json
import uuid
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from sandwich_dask.jobs.resume.workspace import REQUESTS_AT_ONCE
from sandwich_dask.storage.entry import Entry
from sandwich_dask.storage.location import ZARR_ROOTS, Location


def digest(value: object) -> str:
    """A hash of JSON-like data. Stored states hold these, so the recipe must never change."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class Inventory:
    """The state of one input's stored objects."""

    digest: str | None  # None if a change would go unseen
    links: frozenset[str] = frozenset()  # the real paths of the files that it reaches by links


def take_inventory(location: Location) -> Inventory:
    """List the objects of ``location`` now, with their sizes and their times or ETags."""
    if location.is_file():
        entries = [entry for entry in [location.stat()] if entry]
    else:
        entries = sorted(_ask_for_each(location) if location.is_web else location.scan())
    links = frozenset(entry.link for entry in entries if entry.link)
    if not entries or not all(entry.stamp for entry in entries):
        return Inventory(None, links)
    objects = [(entry.key, entry.size, entry.stamp) for entry in entries]
    return Inventory(digest([str(location.resolved()), objects]), links)


def _ask_for_each(location: Location) -> list[Entry]:
    """A web server lists nothing, so ask it about each object that the metadata implies."""
    root = zarr.open(location.zarr_store(), mode="r")
    arrays = [root] if isinstance(root, zarr.Array) else _known_arrays(root)
    folders = {"", *(array.path for array in arrays)} if arrays else set()
    names = (*ZARR_ROOTS, ".zattrs", ".zmetadata")
    keys = [f"{folder}/{name}".lstrip("/") for folder in folders for name in names]
    keys += [key for array in arrays for key in _chunk_keys(array)]
    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        found = pool.map(Location.stat, map(location.child, keys))
        return [entry._replace(key=key) for key, entry in zip(keys, found, strict=True) if entry]


def _known_arrays(group: Any) -> list[Any]:
    if group.metadata.consolidated_metadata is not None:
        members = group.members(max_depth=None)
        return [member for _, member in members if isinstance(member, zarr.Array)]
    images = group.attrs.get("ome", group.attrs).get("multiscales", ())
    return [group[level["path"]] for image in images for level in image["datasets"]]


def _chunk_keys(array: Any) -> Iterator[str]:
    unit = array.shards or array.chunks
    for index in np.ndindex(*(-(-n // step) for n, step in zip(array.shape, unit, strict=True))):
        yield f"{array.path}/{array.metadata.encode_chunk_key(index)}".lstrip("/")


def fingerprint(inventories: Sequence[Inventory], settings: Mapping[str, Any]) -> str:
    """The same for two jobs only if their results are sure to be the same.

    Settings that are off are left out, so that an option added later changes no fingerprint.
    """
    inputs = [inventory.digest or _unknown() for inventory in inventories]
    given = {k: value for k, value in settings.items() if value is not None and value is not False}
    return digest([inputs, _canonical(given)])


def _unknown() -> str:
    return uuid.uuid4().hex


def _canonical(value: Any) -> Any:
    if isinstance(value, Location):
        return "stored"  # its inventory stands for it
    if isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): _canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_canonical(item) for item in value]
    if getattr(value, "chunks", None) is not None:
        return _unknown()  # the name of a lazy array says nothing of what its store now holds
    labels = [str(dim) for dim in getattr(value, "dims", ())]
    hidden = _canonical(np.ma.getmaskarray(value)) if np.ma.isMaskedArray(value) else None
    array = np.asarray(value)
    content = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return [array.dtype.str, array.shape, labels, hidden, hashlib.sha256(content).hexdigest()]
