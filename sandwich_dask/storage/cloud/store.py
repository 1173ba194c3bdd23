"""A Zarr store on a URL whose failures are explained, and never taken for absent chunks."""

import functools
from collections.abc import AsyncIterator
from typing import Any, Self

from obstore.exceptions import NotSupportedError
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest
from zarr.storage import ObjectStore

from sandwich_dask.storage.cloud.remote import Remote
from sandwich_dask.storage.wrapper import Intercepting


class RemoteStore(Intercepting):
    """``label`` stands for the store in print, where obstore would show its configuration."""

    def __init__(self, remote: Remote, prefix: str, label: str, read_only: bool) -> None:
        super().__init__(ObjectStore(remote.connect(prefix), read_only=read_only))
        self._remote, self._prefix, self._label = remote, prefix, label

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self._remote, self._prefix, self._label, self.read_only)

    def __str__(self) -> str:
        return self._label

    def __repr__(self) -> str:
        return f"RemoteStore({self._label!r})"

    def with_read_only(self, read_only: bool = False) -> Self:
        if read_only == self.read_only:
            return self
        return type(self)(self._remote, self._prefix, self._label, read_only)

    @property
    def supports_listing(self) -> bool:
        return not self._remote.is_web

    def _explaining(self, action: str, key: str) -> Any:
        return self._remote.explaining(action, f"{self._prefix}/{key}".strip("/"))

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        with self._explaining("read", key):
            try:
                return await super().get(key, prototype, byte_range)
            except NotSupportedError:
                return await self._get_without_ranges(key, prototype, byte_range)

    async def _get_without_ranges(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None
    ) -> Buffer | None:
        whole = await super().get(key, prototype)
        if whole is None or byte_range is None:
            return whole
        if isinstance(byte_range, RangeByteRequest):
            return whole[byte_range.start : byte_range.end]
        if isinstance(byte_range, OffsetByteRequest):
            return whole[byte_range.offset :]
        return whole[max(0, len(whole) - byte_range.suffix) :]

    async def exists(self, key: str) -> bool:
        with self._explaining("read", key):
            return await super().exists(key)

    async def set(self, key: str, value: Buffer) -> None:
        with self._explaining("write", key):
            await super().set(key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        with self._explaining("write", key):
            await self.inner.set_if_not_exists(key, value)

    async def delete(self, key: str) -> None:
        with self._explaining("delete", key):
            await super().delete(key)

    async def delete_dir(self, prefix: str) -> None:
        with self._explaining("delete", prefix):
            await self.inner.delete_dir(prefix)

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        with self._explaining("list", prefix):
            async for key in super().list_prefix(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        with self._explaining("list", prefix):
            async for key in super().list_dir(prefix):
                yield key


# A worker unpickles the store for each task, and should not connect afresh for each.
@functools.lru_cache(maxsize=32)
def _unpickle(remote: Remote, prefix: str, label: str, read_only: bool) -> RemoteStore:
    return RemoteStore(remote, prefix, label, read_only)
