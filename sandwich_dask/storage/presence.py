"""Telling a chunk that was never written from one that cannot be reached.

Zarr reads both as the fill value, so a store that is unmounted, moved or hidden from a worker
would turn into zeros. A listing settles which is which. Without one, the metadata that was read
before is the witness: if that has gone too, so has the store.
"""

import hashlib
import posixpath
from collections.abc import AsyncIterator, Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store

from sandwich_dask.errors import TransientError
from sandwich_dask.storage.disk import explaining
from sandwich_dask.storage.entry import ZARR_ROOTS, is_metadata
from sandwich_dask.storage.wrapper import Intercepting

_MOST_MISSES = 10_000


def vanished(what: object) -> TransientError:
    return TransientError(
        f"{what} was there, but cannot be reached now. Check that its storage is mounted, that "
        "every worker sees it and that nothing is changing it, then try again."
    )


def flickered(what: object) -> TransientError:
    return TransientError(f"{what} came or went while its store was being opened. Try again.")


class Presence:
    """What is known to be stored, by whole path. It travels to each worker: 8 bytes an object."""

    def __init__(self, witnesses: Iterable[str] = ()) -> None:
        self.witnesses = set(witnesses)
        self._stored: NDArray[np.uint64] = np.empty(0, np.uint64)
        self.is_listed = False
        self.is_trusted = False  # a chunk that the listing lacks need not be asked for
        self._covered: str | None = None
        self.missed: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"witnesses": self.witnesses.copy(), "missed": set()}

    def expect(self, folder: str, keys: Iterable[str], *, complete: bool = True) -> None:
        """Hold all reads, earlier ones too, to a listing of ``folder``, which may be partial."""
        paths = (posixpath.join(folder, key) for key in keys)
        self._stored = np.sort(np.fromiter(map(_hash, paths), np.uint64))
        self.is_listed = True
        self._covered = posixpath.join(folder, "") if complete else None
        wrong = [path for path in self.missed if self.holds(path)]
        wrong += [path for path in self.witnesses if self.covers(path) and not self.holds(path)]
        if wrong:
            raise flickered(min(wrong))

    def holds(self, path: str) -> bool:
        hashed = np.uint64(_hash(path))
        at = self._stored.searchsorted(hashed)
        return bool(at < len(self._stored) and self._stored[at] == hashed)

    def covers(self, path: str) -> bool:
        """Whether ``path`` was never written unless ``holds`` says so."""
        return self._covered is not None and path.startswith(self._covered)

    def witness(self, path: str) -> str | None:
        """The metadata, read earlier, of the nearest array or group above ``path``."""
        while path != (folder := posixpath.dirname(path)):
            beside = {posixpath.join(folder, name) for name in ZARR_ROOTS}
            if found := beside & self.witnesses:
                return min(found)
            path = folder
        return None

    def note_miss(self, path: str) -> None:
        if len(self.missed) < _MOST_MISSES:
            self.missed.add(path)


def _hash(path: str) -> int:
    return int.from_bytes(hashlib.blake2b(path.encode(errors="replace"), digest_size=8).digest())


class GuardedStore(Intercepting):
    """A store to read, whose root is ``folder`` in the paths of ``presence``."""

    def __init__(self, inner: Store, presence: Presence, folder: str, label: str) -> None:
        super().__init__(inner, read_only=True)
        self._presence, self._folder, self._label = presence, posixpath.join(folder, ""), label

    def __repr__(self) -> str:
        return self._label

    def lacks(self, folder: str, keys: Iterable[str]) -> bool:
        """Whether a trusted listing has the array at ``folder``, and none of ``keys``."""
        presence, root = self._presence, self._folder
        # The metadata's being listed shows that the listing spells the folder as Zarr does.
        own = (posixpath.join(root + folder, name) for name in ZARR_ROOTS)
        absent = (presence.covers(root + key) and not presence.holds(root + key) for key in keys)
        return presence.is_trusted and all(absent) and any(map(presence.holds, own))

    def with_read_only(self, read_only: bool = False) -> Self:
        if not read_only:
            raise NotImplementedError("A source is never written to.")
        return self

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        presence, path = self._presence, self._folder + key
        with explaining("read", self._label):
            found = await super().get(key, prototype, byte_range)
            if found is not None:
                if posixpath.basename(key) in ZARR_ROOTS:
                    presence.witnesses.add(path)
                return found
            expected = presence.holds(path) or path in presence.witnesses
            if not expected and presence.covers(path):
                return None
            if expected or not is_metadata(key):
                # The store may have been away for just that moment, so the witness is not enough.
                await self._require_witness(path)
                found = await super().get(key, prototype, byte_range)
        if found is None:
            if expected:
                raise vanished(f"{self._label}/{key}")
            presence.note_miss(path)
        return found

    async def _require_witness(self, path: str) -> None:
        witness = self._presence.witness(path) or ""
        key = witness.removeprefix(self._folder)
        if witness and witness.startswith(self._folder) and not await self.exists(key):
            raise vanished(f"{self._label}/{key}")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        names = [name async for name in super().list_dir(prefix)]
        inside = posixpath.join(self._folder, prefix, "_")
        if not names and posixpath.dirname(self._presence.witness(inside) or "") == inside[:-2]:
            raise vanished(f"{self._label}/{prefix}")  # a group holds its own metadata at least
        for name in names:
            yield name
