"""Writing a Zarr store so that it opens only when it is whole.

On a disk the store is built in the workspace and renamed into place. Object storage has no
rename, so there the chunks go to their final keys, and the metadata follows them. To replace a
result there, the store is built in the workspace, and copied over the old one once it is whole.
"""

import json
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from sandwich_dask.errors import InputError, TransientError
from sandwich_dask.jobs.resume.inventory import digest
from sandwich_dask.jobs.resume.workspace import REQUESTS_AT_ONCE, parse_json, read_json, sizes_under
from sandwich_dask.jobs.targets.blocks import BlockWriter
from sandwich_dask.jobs.targets.target import Target
from sandwich_dask.storage import disk
from sandwich_dask.storage.entry import is_metadata
from sandwich_dask.storage.location import Location
from sandwich_dask.storage.unpublished import UnpublishedStore, publishing_order

RECEIPT = "sandwich_job"
"""The root attribute that holds the receipt, as text, which NetCDF can also store."""

_WORKSPACE = ".sandwich"
_PARTIAL = ".partial"
_COPIED_BYTES = 2**27


class ZarrTarget(Target):
    """Once claimed: ``stage`` it, write through ``store`` and ``blocks``, then ``publish``."""

    store: UnpublishedStore
    blocks: BlockWriter
    _staging: Location

    def _workspace_location(self) -> Location:
        # Rights in a bucket are often given by prefix, so stay within the target's.
        return self.place.child(_WORKSPACE) if self.place.remote else super()._workspace_location()

    def _choose_staging(self) -> Location:
        # Under its own name, so that a stray worker of a different job cannot write into it.
        aside = self.workspace.job.child(f"staging-{self.fingerprint[:16]}")
        return aside if self.place.local or self.place.is_zarr() or aside.exists() else self.place

    def receipt(self) -> dict[str, Any]:
        attributes = read_json(self.place.child("zarr.json")).get("attributes")
        if not isinstance(attributes, dict):
            attributes = read_json(self.place.child(".zattrs"))
        return parse_json(attributes.get(RECEIPT))

    def _is_as_written(self, receipt: Mapping[str, Any]) -> bool:
        return receipt.get("contents") == self._digest(_chunks(_contents(self.place)))

    def _digest(self, chunks: Mapping[str, int]) -> str:
        return digest(chunks)

    def _is_vacant(self) -> bool:
        if path := self.place.local:
            if os.path.ismount(path):
                raise InputError(
                    f"{self.location} is a mount point, which cannot be replaced in one step. "
                    f"Name a store inside it, as in {path / 'smoothed.zarr'}."
                )
            with disk.explaining("write", self.location):
                return not path.exists() or (path.is_dir() and not any(path.iterdir()))
        if self.place.is_zarr():
            return False
        with suppress(InputError):  # rights to a prefix may leave out the object of its name
            if self.place.is_file():
                return False
        if self.workspace.state.is_file():
            return True  # whatever else is here, an unfinished job left it
        return all(map(_is_workspace, (entry.key for entry in self.place.scan())))

    def stage(self) -> None:
        """Delete all but the finished blocks."""
        self.worth_resuming = True
        self._staging = staging = self._choose_staging()
        stored = _contents(staging)
        self._withdraw(staging, stored)
        finished = self.workspace.finished_blocks(stored)
        kept = {key for sizes in finished.values() for key in sizes}
        staging.delete([key for key in stored if key not in kept and not is_metadata(key)])
        self.store = UnpublishedStore(staging.zarr_store(read_only=False), str(self.location))
        self.blocks = BlockWriter(self.workspace.blocks, finished)

    def _withdraw(self, store: Location, stored: Mapping[str, int]) -> None:
        """Delete the metadata, first that which makes the store open."""
        self.lock.confirm()
        for key in reversed(publishing_order(filter(is_metadata, stored))):
            store.delete([key])

    def copy(self, store: Location) -> None:
        """Take the objects of another store as they are."""

        def copy_one(key: str) -> None:
            content = store.child(key).read_bytes()
            if content is None:
                raise TransientError(f"{store.child(key)} has gone. Run the same job again.")
            if is_metadata(key):
                self.store.metadata[key] = content
            else:
                self._staging.child(key).write_bytes(content)

        with ThreadPoolExecutor(REQUESTS_AT_ONCE // 4) as pool:
            list(pool.map(copy_one, sizes_under(store)))

    def publish(self, outcome: Mapping[str, Any]) -> None:
        """Check that every chunk arrived, and make the store open."""
        staging, stored = self._staging, _contents(self._staging)
        if lost := sorted(self.blocks.sizes.items() - stored.items()):
            raise TransientError(
                f"{len(lost)} chunks of {self.location} were written but are not there, such as "
                f"{lost[0][0]}. Check that every worker sees the same storage, then run it again."
            )
        # A worker that was killed while writing leaves Zarr's temporary file.
        staging.delete([key for key in stored if key.endswith(_PARTIAL)])
        chunks = _chunks(stored)
        receipt = self._new_receipt(outcome, self._digest(chunks))
        metadata = _with_receipt(self.store.metadata, receipt)
        if path := self.place.local:
            self._write_metadata(staging, metadata)
            with disk.explaining("write", self.location):
                self._swap(Path(staging.path), path)
        elif staging != self.place:
            self._replace(chunks, metadata)
        else:
            self._write_metadata(staging, metadata)

    def _write_metadata(self, store: Location, metadata: Mapping[str, bytes]) -> None:
        for key in publishing_order(metadata):
            self.lock.confirm()
            store.child(key).write_bytes(metadata[key])

    def _replace(self, chunks: Mapping[str, int], metadata: Mapping[str, bytes]) -> None:
        """No store opens while the chunks are copied, but a retry finds them all still staged."""
        if chunks:
            # The old result is given up only once the bucket has taken a chunk beside its own.
            key = min(chunks, key=chunks.__getitem__)
            self._staging.child(key).copy_to(self.place.child(key + _PARTIAL), chunks[key])
        self._clear_for(chunks)
        self._copy_in(chunks)
        self._write_metadata(self.place, metadata)

    def _clear_for(self, chunks: Mapping[str, int]) -> None:
        old = _contents(self.place)
        self._withdraw(self.place, old)
        self.place.delete([key for key in old if key not in chunks and not is_metadata(key)])

    def _copy_in(self, chunks: Mapping[str, int]) -> None:
        def copy_one(key: str) -> None:
            self.lock.confirm()
            self._staging.child(key).copy_to(self.place.child(key), chunks[key])

        # A copy that the server will not make passes through memory.
        at_once = _COPIED_BYTES // max(1, *chunks.values(), 1)
        with ThreadPoolExecutor(min(max(1, at_once), 4 * REQUESTS_AT_ONCE)) as pool:
            list(pool.map(copy_one, chunks))

    @property
    def _previous(self) -> Path:
        return Path(self.workspace.location.path, "previous")

    def _swap(self, staged: Path, path: Path) -> None:
        disk.sync(staged, *staged.rglob("*"))
        # An exchange leaves the old result in the new one's place, where no retry may resume it.
        whole = staged.with_name("whole")
        disk.remove(whole)
        staged.rename(whole)
        try:
            if not (path.exists() and disk.exchange(whole, path)):
                if path.exists():
                    path.rename(self._previous)
                whole.rename(path)
            disk.sync(path.parent)
        finally:
            self._recover()

    def _recover(self) -> None:
        """Put back a previous result that nothing replaced; else hand it over to be deleted."""
        path = self.place.local
        if path and self._previous.exists():
            with disk.explaining("write", self.location):
                # Never deleted where it is, or a kill would leave half of it to be put back.
                spent = Path(self.workspace.job.path, "replaced")
                disk.remove(spent)
                spent.parent.mkdir(exist_ok=True)
                self._previous.rename(spent if path.exists() else path)


def _is_workspace(key: str) -> bool:
    return key.startswith(f"{_WORKSPACE}/")


def _contents(store: Location) -> dict[str, int]:
    return {key: size for key, size in sizes_under(store).items() if not _is_workspace(key)}


def _chunks(stored: Mapping[str, int]) -> dict[str, int]:
    return {k: size for k, size in stored.items() if not (is_metadata(k) or k.endswith(_PARTIAL))}


def _with_receipt(metadata: Mapping[str, bytes], receipt: Mapping[str, Any]) -> dict[str, bytes]:
    """``metadata`` with the receipt in each copy of the root's attributes."""
    if "zarr.json" in metadata:
        routes: dict[str, tuple[str, ...]] = {"zarr.json": ("attributes",)}
    else:
        routes = {".zattrs": ()}
        if ".zmetadata" in metadata:
            routes[".zmetadata"] = ("metadata", ".zattrs")
    changed = dict(metadata)
    for key, route in routes.items():
        attributes = document = json.loads(metadata.get(key, b"{}"))
        for name in route:
            attributes = attributes.setdefault(name, {})
        attributes[RECEIPT] = json.dumps(receipt)
        changed[key] = json.dumps(document, indent=2).encode()
    return changed
