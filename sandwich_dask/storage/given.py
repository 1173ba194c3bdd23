"""A Zarr store object that the user made, such as an Icechunk session's."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync

from sandwich_dask.storage.disk import explaining
from sandwich_dask.storage.entry import Entry
from sandwich_dask.storage.wrapper import Intercepting


@dataclass(frozen=True)
class GivenStore:
    """Stands where a ``Remote`` does. It gives no sizes, since asking may read each object."""

    store: Store

    @property
    def label(self) -> str:
        return f"<{type(self.store).__name__}>"  # its own text may hold credentials

    @property
    def is_web(self) -> bool:
        return not self.store.supports_listing

    @property
    def is_transactional(self) -> bool:
        """Whether nothing that is written shows before the user commits it."""
        return hasattr(getattr(self.store, "session", None), "snapshot_id")

    @property
    def _stamp(self) -> str:
        session = self.store.session if self.is_transactional else None  # type: ignore[attr-defined]
        return str(session.snapshot_id) if session and not session.has_uncommitted_changes else ""

    def same(self, other: object) -> bool:
        if not isinstance(other, GivenStore):
            return False
        try:
            return self.store.with_read_only(True) == other.store.with_read_only(True)
        except NotImplementedError:
            return self.store == other.store

    def zarr_store(self, prefix: str, read_only: bool) -> Store:
        return Intercepting(self.store, read_only=read_only, prefix=prefix)

    def stat(self, key: str) -> Entry | None:
        with explaining("read", self.label):
            try:
                return Entry("", -1, self._stamp) if sync(self.store.exists(key)) else None
            except KeyError:  # Icechunk's answer to a key that is no part of Zarr
                return None

    def scan(self, prefix: str) -> list[Entry]:
        folder, stamp = f"{prefix}/".lstrip("/"), self._stamp

        async def keys() -> list[str]:
            return [key async for key in self.store.list_prefix(folder)]

        with explaining("list", self.label):
            found = sync(keys())
        return [Entry(key[len(folder) :], -1, stamp) for key in found if key.startswith(folder)]

    def children(self, prefix: str) -> tuple[list[Entry], list[str]]:
        return [], []  # it holds a Zarr store, and no files of other formats

    def open(self, key: str) -> BinaryIO:
        if (found := self.read(key)) is None:
            raise FileNotFoundError(f"{self.label}/{key} does not exist")
        return io.BytesIO(found[0])

    def read(self, key: str) -> tuple[bytes, None] | None:
        with explaining("read", self.label):
            found = self.stat(key) and sync(self.store.get(key, default_buffer_prototype()))
        return None if found is None else (found.to_bytes(), None)

    def write(self, key: str, content: bytes | Path) -> None:
        content = content.read_bytes() if isinstance(content, Path) else content
        with explaining("write", self.label):
            sync(self.store.set(key, default_buffer_prototype().buffer.from_bytes(content)))

    def delete(self, keys: Sequence[str]) -> None:
        with explaining("delete from", self.label):
            for key in keys:
                sync(self.store.delete(key))
