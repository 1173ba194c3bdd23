"""A Zarr store that holds its metadata back, so that nothing can open it half written."""

from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store

from sandwich_dask.storage.disk import explaining
from sandwich_dask.storage.entry import ZARR_ROOTS, is_metadata
from sandwich_dask.storage.wrapper import Intercepting

# Zarr runs a write on its own event loop, but in the context of the thread that asked for it.
_recording: ContextVar[dict[str, int] | None] = ContextVar("recording", default=None)


def publishing_order(keys: Iterable[str]) -> list[str]:
    """Children before parents, and last of all the object that makes the root open."""
    return sorted(keys, key=lambda key: (-key.count("/"), key in ZARR_ROOTS, key == ".zmetadata"))


@contextmanager
def recording() -> Iterator[dict[str, int]]:
    """Collect the size of each chunk that this thread stores in a ``UnpublishedStore``, by key."""
    sizes: dict[str, int] = {}
    token = _recording.set(sizes)
    try:
        yield sizes
    finally:
        _recording.reset(token)


class UnpublishedStore(Intercepting):
    """Chunks pass through, and metadata stays in ``metadata``.

    It looks empty to a writer, whatever chunks an earlier attempt left: listings show the held
    metadata alone, and deleting a folder deletes nothing else. ``label`` names it in errors.
    """

    def __init__(self, store: Store, label: str, metadata: dict[str, bytes] | None = None) -> None:
        super().__init__(store)
        self.label = label
        self.metadata = {} if metadata is None else metadata

    def __reduce__(self) -> tuple[Any, ...]:
        # An array carries its own metadata to a worker, which needs that of no other.
        return UnpublishedStore, (self.inner, self.label)

    def with_read_only(self, read_only: bool = False) -> Self:
        return type(self)(self.inner.with_read_only(read_only), self.label, self.metadata)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if not is_metadata(key):
            return await super().get(key, prototype, byte_range)
        content = self.metadata.get(key)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def exists(self, key: str) -> bool:
        return key in self.metadata if is_metadata(key) else await super().exists(key)

    async def set(self, key: str, value: Buffer) -> None:
        if is_metadata(key):
            self.metadata[key] = value.to_bytes()
            return
        with explaining("write", self.label):
            await super().set(key, value)
        if (sizes := _recording.get()) is not None:
            sizes[key] = len(value)

    async def delete(self, key: str) -> None:
        if is_metadata(key):
            self.metadata.pop(key, None)
        else:
            await super().delete(key)

    async def delete_dir(self, prefix: str) -> None:
        async for key in self.list_prefix(_folder(prefix)):
            del self.metadata[key]

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in sorted(self.metadata):
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = _folder(prefix)
        inside = (key.removeprefix(folder) for key in self.metadata if key.startswith(folder))
        for name in sorted({key.partition("/")[0] for key in inside}):
            yield name


def _folder(prefix: str) -> str:
    return f"{prefix.strip('/')}/".lstrip("/")
