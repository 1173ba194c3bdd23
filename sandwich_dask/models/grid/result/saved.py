"""A fit as a Zarr store.

The root group's attribute ``sandwich_fit`` holds the settings, and names the folder that holds
the arrays. It is written last, so the store is at every instant absent, the old fit or the new.
"""

import dataclasses
import json
import os
import re
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import zarr

from sandwich_dask.engine.graph.chunked import as_dask, map_located, normalised
from sandwich_dask.engine.graph.layout import setting
from sandwich_dask.engine.graph.windows import Cover, Region, ranges_of
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.errors import InputError, SandwichError
from sandwich_dask.maths.linalg.band import AnyArray
from sandwich_dask.maths.noise.slices import NoiseBySlice
from sandwich_dask.maths.pspline.axis import SETTINGS, Axis
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.models.grid.result.finish import Finish
from sandwich_dask.models.grid.result.solution import Grid, Solution
from sandwich_dask.models.grid.result.surface import with_coefficients
from sandwich_dask.models.inputs.arguments import Dimensions
from sandwich_dask.models.inputs.coordinates import Scale
from sandwich_dask.storage.direct import DirectChunks
from sandwich_dask.storage.location import Location

VERSION = 1
_KEY = "sandwich_fit"
_FOLDER = re.compile(r"arrays-[0-9a-f]{12}")
_STATISTICS = ("lam", "rss", "edf", "cells", "profiles")


@dataclass(frozen=True)
class Saved:
    grid: Grid
    solution: Solution
    criterion: Criterion
    finish: Finish
    # Writes labels, as a Zarr group, into the store that it is given.
    write_labels: Callable[[Any], None] | None = None


def save(
    saved: Saved,
    path: str | os.PathLike[str],
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
) -> None:
    location = Location.parse(path, storage_options)
    stale = replaceable(location, overwrite)
    folder = f"arrays-{uuid.uuid4().hex[:12]}"
    grid, solution = saved.grid, with_coefficients(saved.grid, saved.solution)
    group = zarr.open_group(location.child(folder).zarr_store(read_only=False), mode="a")
    small = {name: getattr(solution, name) for name in _STATISTICS}
    small |= {f"x{i}": axis.x for i, axis in enumerate(grid.axes)}
    if solution.levels is not None:
        small["levels"] = solution.levels
    for name, values in small.items():
        _write(group, name, np.asarray(values))
    _write(group, "coefficients", solution.coefficients, recut=saved.solution.source is None)
    if solution.holes is not None:
        # Any byte can occur, so a wider type leaves a value to mark a chunk that is lost.
        _write(group, "holes", solution.holes.astype(np.uint16))
    if (weights := solution.weights) is not None:
        _write(group, "weights", weights.astype("u1") if weights.dtype == bool else weights)
    if saved.write_labels:
        saved.write_labels(location.child(f"{folder}/labels").zarr_store(read_only=False))
    names = grid.dimensions.names
    settings = {
        "version": VERSION,
        "arrays": folder,
        "shape": grid.shape,
        "dims": names and [name if isinstance(name, str | int) else str(name) for name in names],
        "smoothed": grid.positions,
        "per": grid.per,
        "chunks": grid.chunks,
        "dtype": grid.dtype.name,
        "axes": [{name: getattr(axis, name) for name in SETTINGS} for axis in grid.axes],
        "scales": [dataclasses.asdict(scale) for scale in grid.scales],
        "criterion": dataclasses.asdict(saved.criterion),
        "finish": saved.finish.as_dict(),
        "noise": None if solution.noise is None else solution.noise.to_dict(),
        "levels": solution.levels is not None,
        "holes": solution.holes is not None,
        "weighted": solution.weighted,
        "typical_weight": None if weights is None else solution.typical_weight,
        "labelled": saved.write_labels is not None,
    }
    root = {"zarr_format": 3, "node_type": "group", "attributes": {_KEY: settings}}
    location.child("zarr.json").write_bytes(json.dumps(root, default=int).encode())
    for name in stale:
        location.child(name).clear()


def replaceable(location: Location, overwrite: bool) -> set[str]:
    """The folders of earlier saves here. Raises unless a fit may be saved in their place."""
    if not location.exists():
        return set()
    names = {entry.key.split("/")[0] for entry in location.scan()}
    folders = set(filter(_FOLDER.fullmatch, names))
    if names == folders and not location.is_file():
        return folders  # at most what a save that was cut short left
    if _settings(location) is None:
        raise InputError(f"{location} exists and is not a saved fit. Give another path.")
    if not overwrite:
        raise InputError(f"{location} already holds a fit. Give another path, or overwrite=True.")
    return folders


def load(
    path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None
) -> tuple[Saved, Any]:
    """The fit, and the store of its labels or None. A lazy fit's coefficients stay on disk."""
    location = Location.parse(path, storage_options)
    settings = _settings(location)
    if settings is None:
        found = "is not a saved fit" if location.exists() else "does not exist"
        raise InputError(f"{location} {found}. Give the path that Fit.save or --save-fit wrote.")
    if settings.get("version") != VERSION:
        raise InputError(
            f"{location} is a fit of format version {settings.get('version')}, and this release "
            f"reads up to {VERSION}. Upgrade sandwich-dask."
        )
    try:
        return _restore(location, settings)
    except SandwichError:
        raise
    except (KeyError, TypeError, ValueError, FileNotFoundError) as error:
        raise _damaged(str(location), repr(error)) from error


def _restore(location: Location, settings: Mapping[str, Any]) -> tuple[Saved, Any]:
    if not _FOLDER.fullmatch(settings["arrays"]):
        raise KeyError("arrays")
    folder = location.child(settings["arrays"])
    group = zarr.open_group(folder.zarr_store(), mode="r", zarr_format=3)

    def read(name: str, lazily: bool = False) -> Any:
        array: Any = group[name]
        stored = _Checked(array, f"{location}", name)
        if lazily:
            return as_dask(stored, normalised(array.chunks, array.shape, array.dtype))
        return stored[...]

    dims, chunks = settings["dims"], settings["chunks"]
    grid = Grid(
        Dimensions(tuple(settings["shape"]), dims and tuple(dims), tuple(settings["smoothed"])),
        tuple(Axis(read(f"x{i}"), **axis) for i, axis in enumerate(settings["axes"])),
        tuple(Scale(**scale) for scale in settings["scales"]),
        tuple(settings["per"]),
        chunks and tuple(map(tuple, chunks)),
        np.dtype(settings["dtype"]),
    )
    statistics = {name: read(name) for name in _STATISTICS}
    lazily = chunks is not None
    solution = Solution(
        read("coefficients", lazily),
        **statistics,
        holes=read("holes", lazily).astype(np.uint8) if settings.get("holes") else None,
        weighted=settings.get("weighted", False),
        noise=NoiseBySlice.from_dict(settings["noise"]) if settings.get("noise") else None,
        levels=read("levels") if settings.get("levels") else None,
        weights=read("weights", lazily) if settings.get("typical_weight") else None,
        typical_weight=settings.get("typical_weight") or 1.0,
    )
    labels = folder.child("labels").zarr_store() if settings["labelled"] else None
    finish = Finish(**settings.get("finish", {}))
    return Saved(grid, solution, Criterion(**settings["criterion"]), finish), labels


def _settings(location: Location) -> dict[str, Any] | None:
    try:
        settings = json.loads(location.child("zarr.json").read_bytes() or "")["attributes"][_KEY]
    except (ValueError, KeyError, TypeError):
        return None
    return settings if isinstance(settings, dict) else None


def _fill_value(dtype: np.dtype[Any]) -> Any:
    """A value that is never stored, so that a chunk which is lost cannot pass for data."""
    return -np.inf if dtype.kind == "f" else np.iinfo(dtype).max


def _write(group: zarr.Group, name: str, values: Any, recut: bool = True) -> None:
    limit = values.dtype.itemsize * setting("block-cells")
    chunks = da.core.normalize_chunks("auto", values.shape, limit=limit, dtype=values.dtype)
    # Coefficients hardly compress, and trying would take a tenth of a job's time.
    target = group.create_array(
        name,
        shape=values.shape,
        dtype=values.dtype,
        chunks=tuple(sizes[0] for sizes in (chunks if recut else values.chunks)),
        compressors=None if values.dtype.kind == "f" else "auto",
        fill_value=_fill_value(values.dtype),
        config={"write_empty_chunks": True},
    )
    if isinstance(values, np.ndarray):
        target[...] = values
        return
    chunks = normalised(target.chunks, values.shape, values.dtype)
    blocks = Cover.of(values).recut("save", [ranges_of(sizes) for sizes in chunks]).boxes
    ones = tuple((1,) * len(sizes) for sizes in chunks)
    store = partial(_store, target)
    stored = map_located("store", store, blocks, at=chunks, chunks=ones, dtype=bool)
    compute(stored, label="keep the fit")


def _store(target: Any, region: Region, block: AnyArray) -> AnyArray:
    if direct := DirectChunks.of(target, region):
        direct.write(region, block)
    else:
        target[region] = block
    return np.ones((1,) * block.ndim, bool)


class _Checked:
    """A stored array that refuses to read a lost or broken chunk."""

    def __init__(self, array: Any, place: str, name: str) -> None:
        self._array, self._place, self._name = array, place, name
        self.shape, self.ndim, self.dtype = array.shape, array.ndim, array.dtype

    def __getitem__(self, region: Any) -> AnyArray:
        try:
            values = np.asarray(self._array[region])
        except SandwichError:
            raise
        except ValueError as error:
            raise _damaged(self._place, f"a chunk of {self._name} is broken") from error
        if (values == _fill_value(self.dtype)).any():
            raise _damaged(self._place, f"a chunk of {self._name} is missing")
        return values


def _damaged(place: str, cause: str) -> InputError:
    return InputError(
        f"The fit at {place} is damaged or was replaced: {cause}. Load, copy or fit it again."
    )
