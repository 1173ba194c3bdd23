"""Guarding the Zarr arrays that a user opened, bare or within dask's and xarray's objects."""

import copy
import math
import posixpath
import sys
from typing import Any, TypeVar, cast

import dask.array as da
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode

Input = TypeVar("Input")

# A small part of a vast store must not cost a listing of all of it.
_MOST_LISTED = 10_000
_MOST_LISTED_ON_DISK = 100_000
_DEEPEST = 12


def guarded(array: Input) -> Input:
    """``array``, or a copy whose Zarr chunks raise an error where they cannot be reached.

    Each Zarr array within is listed now, unless it has a great many chunks. No chunk is read.
    """
    return cast("Input", _guarded(array, _DEEPEST)) if "zarr" in sys.modules else array


def _guarded(thing: Any, depth: int) -> Any:
    if isinstance(thing, sys.modules["zarr"].Array):
        return _guarded_array(thing)
    if isinstance(thing, da.Array) and isinstance(graph := thing.dask, HighLevelGraph):
        layers = {name: _guarded_layer(layer) for name, layer in graph.layers.items()}
        if all(layers[name] is layer for name, layer in graph.layers.items()):
            return thing
        graph = HighLevelGraph(layers, graph.dependencies)
        return da.Array(graph, thing.name, thing.chunks, meta=da.utils.meta_from_array(thing))
    if isinstance(thing, DataNode):
        value = _guarded(thing.value, depth - 1)
        return thing if value is thing.value else DataNode(thing.key, value)
    if not depth or not type(thing).__module__.startswith("xarray."):
        return thing
    # xarray holds a stored array in a chain of wrappers, whose names are its own business.
    slots = [name for kind in type(thing).__mro__ for name in vars(kind).get("__slots__", ())]
    result = thing
    for name in (*slots, *getattr(thing, "__dict__", ())):
        held = None if name.startswith("__") else getattr(thing, name, None)
        if (changed := _guarded(held, depth - 1)) is not held:
            result = copy.copy(thing) if result is thing else result
            object.__setattr__(result, name, changed)
    return result


def _guarded_layer(layer: Any) -> Any:
    if isinstance(layer, MaterializedLayer):
        values = {key: _guarded(value, _DEEPEST) for key, value in layer.items()}
        if any(values[key] is not value for key, value in layer.items()):
            return MaterializedLayer(values, layer.annotations, layer.collection_annotations)
    elif isinstance(layer, Blockwise):
        indices = tuple((_guarded(value, _DEEPEST), index) for value, index in layer.indices)
        if any(new[0] is not old[0] for new, old in zip(indices, layer.indices, strict=True)):
            layer = copy.copy(layer)
            layer.indices = indices
            vars(layer).pop("_cached_dict", None)  # the tasks, if the array was computed before
    return layer


def _guarded_array(array: Any) -> Any:
    import zarr
    from zarr.storage import LocalStore, MemoryStore, StorePath

    from sandwich_dask.storage.given import GivenStore
    from sandwich_dask.storage.intact import WholeChunks, checked
    from sandwich_dask.storage.location import Location
    from sandwich_dask.storage.presence import GuardedStore, Presence

    store = array.store
    if isinstance(store, GuardedStore | WholeChunks | MemoryStore):
        return array
    name = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
    presence = Presence([posixpath.join(array.path, name)])
    on_disk = type(store) is LocalStore
    unit = array.shards or array.chunks
    count = math.prod(-(-n // max(step, 1)) for n, step in zip(array.shape, unit, strict=True))
    if store.supports_listing and count <= (_MOST_LISTED_ON_DISK if on_disk else _MOST_LISTED):
        try:
            keys = [entry.key for entry in Location.parse(array.store_path).scan()]
        except Exception:  # web servers and narrow rights allow reading, and no listing
            keys = []
        if name in keys:
            presence.expect(array.path, keys)
    label = str(store.root) if on_disk else GivenStore(store).label
    place = StorePath(GuardedStore(store, presence, "", label), array.path)
    return checked(zarr.Array(zarr.AsyncArray(array.metadata, place, array.config)))
