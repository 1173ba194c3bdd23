"""Writing into a Zarr store object that the user made.

Such a store may take nothing but Zarr's own keys, and no writes from another process. So the
result is built in a temporary folder, and this process copies it in.
"""

import tempfile
import uuid
from collections.abc import Mapping
from pathlib import Path

import dask.config

from sandwich_dask.errors import InputError
from sandwich_dask.jobs.resume.inventory import digest
from sandwich_dask.jobs.targets.zarr_target import ZarrTarget
from sandwich_dask.storage.given import GivenStore
from sandwich_dask.storage.location import Location


def zarr_target(location: Location) -> ZarrTarget:
    given = location.remote
    return StoreTarget(location, given) if isinstance(given, GivenStore) else ZarrTarget(location)


class StoreTarget(ZarrTarget):
    """It is neither locked nor resumed, since a later job could not know the store again."""

    def __init__(self, location: Location, given: GivenStore) -> None:
        if given.store.read_only or not given.store.supports_deletes:
            raise InputError(f"The target {location} is read-only. Give a store that is writable.")
        super().__init__(location)
        self._given = given

    def _workspace_location(self) -> Location:
        folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        return Location.parse(Path(folder, f"sandwich-{uuid.uuid4().hex}"))

    def _choose_staging(self) -> Location:
        return self.workspace.job.child("staging")

    def _digest(self, chunks: Mapping[str, int]) -> str:
        return digest(sorted(chunks))

    def _replace(self, chunks: Mapping[str, int], metadata: Mapping[str, bytes]) -> None:
        self._clear_for(chunks)
        if self._given.is_transactional:  # then it takes no chunk before its array's metadata
            for key in sorted(metadata, key=len):
                self.place.child(key).write_bytes(metadata[key])
            self._copy_in(chunks)
        else:
            self._copy_in(chunks)
            self._write_metadata(self.place, metadata)

    def _let_go(self) -> None:
        self.worth_resuming = False
        super()._let_go()
