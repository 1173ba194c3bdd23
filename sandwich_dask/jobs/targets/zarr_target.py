"""Writing a Zarr store so that it opens only when it is whole.

On a disk the store is built in the workspace and renamed into place. Object storage has no
rename, so there the chunks go to their final keys, and the metadata follows them.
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
from sandwich_dask.storage.location import Location
from sandwich_dask.storage.unpublished import UnpublishedStore, is_metadata, publishing_order

RECEIPT = "sandwich_job"
"""The root attribute that holds the receipt, as text, which NetCDF can also store."""

_WORKSPACE = ".sandwich"


class ZarrTarget(Target):
    """Once claimed: ``stage`` it, write through ``store`` and ``blocks``, then ``publish``."""

    store: UnpublishedStore
    blocks: BlockWriter

    def _workspace_location(self) -> Location:
        # Rights in a bucket are often given by prefix, so stay within the target's.
        return self.place.child(_WORKSPACE) if self.place.remote else super()._workspace_location()

    @property
    def _staging(self) -> Location:
        if self.place.remote:
            return self.place
        # Under its own name, so that a stray worker of a different job cannot write into it.
        return self.workspace.job.child(f"staging-{self.fingerprint[:16]}")

    def receipt(self) -> dict[str, Any]:
        attributes = read_json(self.place.child("zarr.json")).get("attributes")
        if not isinstance(attributes, dict):
            attributes = read_json(self.place.child(".zattrs"))
        return parse_json(attributes.get(RECEIPT))

    def _is_as_written(self, receipt: Mapping[str, Any]) -> bool:
        chunks = {key: size for key, size in _contents(self.place).items() if not is_metadata(key)}
        return receipt.get("contents") == digest(chunks)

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
        """Delete all but the finished blocks. In a bucket, the previous result ends here."""
        self.worth_resuming = True
        staging, stored = self._staging, _contents(self._staging)
        self.lock.confirm()
        for key in reversed(publishing_order(filter(is_metadata, stored))):
            staging.delete([key])
        finished = self.workspace.finished_blocks(stored)
        kept = {key for sizes in finished.values() for key in sizes}
        staging.delete([key for key in stored if key not in kept and not is_metadata(key)])
        self.store = UnpublishedStore(staging.zarr_store(read_only=False), str(self.location))
        self.blocks = BlockWriter(self.workspace.blocks, finished)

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
        staging.delete([key for key in stored if key.endswith(".partial")])
        chunks = {key: size for key, size in stored.items() if not key.endswith(".partial")}
        metadata = _with_receipt(self.store.metadata, self._new_receipt(outcome, digest(chunks)))
        for key in publishing_order(metadata):
            self.lock.confirm()
            staging.child(key).write_bytes(metadata[key])
        if self.place.local:
            with disk.explaining("write", self.location):
                self._swap(Path(staging.path), self.place.local)

    @property
    def _previous(self) -> Path:
        return Path(self.workspace.location.path, "previous")

    def _swap(self, staged: Path, path: Path) -> None:
        try:
            if path.exists():
                path.rename(self._previous)
            staged.rename(path)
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
