"""A Zarr store inside one zip file."""

import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array as da
from zarr.abc.store import Store
from zarr.storage import LocalStore, ZipStore

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.base import Compute, StoreBlocks
from sandwich_dask.formats.common.reading import computed
from sandwich_dask.formats.common.tree import split
from sandwich_dask.formats.zarr.read import await_now, open_root
from sandwich_dask.storage.location import Location

_METADATA = ("zarr.json", ".zgroup", ".zarray")


def store_folder(location: Location) -> str | None:
    """The store's path within the archive, which zipping a folder adds; None if it holds none."""
    with location.open() as file, zipfile.ZipFile(file) as archive:
        folders = {split(name)[0] for name in archive.namelist() if split(name)[1] in _METADATA}
    top = min(folders, key=len, default=None)
    if top and not all(f"{folder}/".startswith(f"{top}/") for folder in folders):
        raise InputError(f"{location} holds several Zarr stores. Unzip it, and give one.")
    return top


def open_zipped(location: Location) -> Any:
    """The ``zarr.Array`` or ``zarr.Group`` in the archive."""
    if location.local is None:
        raise InputError(f"A zipped store is read only from a disk. Download {location} first.")
    if (folder := store_folder(location)) is None:
        raise InputError(f"{location} is a zip file with no Zarr store in it. Unzip it first.")
    store = await_now(ZipStore.open(location.local, mode="r"))
    return open_root(store, str(location), consolidated=False, path=folder)


def write_zipped(write: Callable[[Store, StoreBlocks], None], path: Path, compute: Compute) -> None:
    """Have ``write`` fill a folder beside ``path``, then move its files into the archive.

    A zip entry cannot be rewritten, and only this process can write to the archive.
    """

    def store_blocks(data: da.Array, target: Any) -> None:
        for region, block in computed(data, compute):
            target[region] = block

    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        write(LocalStore(folder), store_blocks)
        with zipfile.ZipFile(path, "w") as archive:
            for file in sorted(Path(folder).rglob("*")):
                if file.is_file():
                    archive.write(file, file.relative_to(folder))
                    file.unlink()
