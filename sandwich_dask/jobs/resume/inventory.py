"""The state of a job's inputs, from a listing of their stored objects."""

import hashlib
import json
from collections.abc import Iterator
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
