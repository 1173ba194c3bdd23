"""The state of a job's inputs, from a listing of their stored objects."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from sandwich_dask.jobs.resume.workspace import REQUESTS_AT_ONCE
from sandwich_dask.storage.entry import METADATA, Entry
from sandwich_dask.storage.given import GivenStore
from sandwich_dask.storage.location import Location


def digest(value: object) -> str:
    """A hash of JSON-like data. Stored states hold these, so the recipe must never change."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True, eq=False)
class Inventory:
    """The state of one input's stored objects."""

    digest: str | None  # None if a change would go unseen
    links: frozenset[str]  # the real paths of the files that it reaches by links
    marks: NDArray[np.int64]  # a hash of each entry, good within this process


def take_inventory(location: Location, companions: Sequence[Location] = ()) -> Inventory:
    """List the objects of ``location`` now, with their sizes and their times or ETags.

    From the first listing on, a watched location's stores raise an error for any that is absent.
    """
    entries = _entries(location)
    for companion in companions:
        entries += _under(companion)
    links = frozenset(entry.link for entry in entries if entry.link)
    marks = np.fromiter(map(hash, entries), np.int64)
    if not entries or not all(entry.stamp for entry in entries):
        return Inventory(None, links, marks)
    objects = [(entry.key, entry.size, entry.stamp) for entry in entries]
    return Inventory(digest([str(location.resolved()), objects]), links, marks)


def _under(location: Location) -> list[Entry]:
    return [entry._replace(key=f"{location}/{entry.key}") for entry in _entries(location)]


def _entries(location: Location) -> list[Entry]:
    if location.members:
        return [entry for member in location.members for entry in _under(member)]
    if location.is_file():
        return [entry for entry in [location.stat()] if entry]
    if location.is_pattern:
        return location.matching_entries()
    entries = sorted(_ask_for_each(location) if location.is_web else location.scan())
    if location.presence and not location.presence.is_listed:
        keys = (entry.key for entry in entries)
        location.presence.expect(location.path, keys, complete=not location.is_web)
        # A job lists its inputs again before it publishes. A user's own store may list only a part.
        location.presence.is_trusted = not isinstance(location.remote, GivenStore)
    return entries


def _ask_for_each(location: Location) -> list[Entry]:
    """A web server lists nothing, so ask it about each object that the metadata implies."""
    root = zarr.open(location.zarr_store(), mode="r")
    arrays = [root] if isinstance(root, zarr.Array) else _known_arrays(root)
    folders = {"", *(array.path for array in arrays)} if arrays else set()
    keys = [f"{folder}/{name}".lstrip("/") for folder in folders for name in METADATA]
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
