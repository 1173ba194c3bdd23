"""A Zarr store on a URL, whose requests are retried and whose failures are explained."""

import asyncio
import functools
import os
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store

_REQUESTS_AT_ONCE = 128


class RemoteStore(Store):
    """The objects of a ``Remote`` under ``prefix``."""

    supports_writes = supports_deletes = True

    def __init__(self, remote: Any, prefix: str, read_only: bool) -> None:
        super().__init__(read_only=read_only)
        self._remote, self._prefix = remote, prefix

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and repr(self) == repr(other)

    def __repr__(self) -> str:
        return f"{self._remote.label}/{self._prefix}"

    def with_read_only(self, read_only: bool = False) -> Self:
        return type(self)(self._remote, self._prefix, read_only)

    @property
    def supports_listing(self) -> bool:
        return not self._remote.is_web

    async def _ask(self, request: Callable[..., Any], key: str, *arguments: Any) -> Any:
        path = f"{self._prefix}/{key}".strip("/")
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(_threads(os.getpid()), request, path, *arguments)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if byte_range is None:
            part = slice(None)
        elif isinstance(byte_range, RangeByteRequest):
            part = slice(byte_range.start, byte_range.end)
        elif isinstance(byte_range, OffsetByteRequest):
            part = slice(byte_range.offset, None)
        else:
            part = slice(-byte_range.suffix, None)
        found = await self._ask(self._remote.read_part, key, part)
        return None if found is None else prototype.buffer.from_bytes(found)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self._ask(self._remote.stat, key) is not None

    async def set(self, key: str, value: Buffer) -> None:
        if self.read_only:
            raise ValueError(f"{self} was opened for reading alone.")
        await self._ask(self._remote.write, key, value.as_buffer_like())

    async def delete(self, key: str) -> None:
        if self.read_only:
            raise ValueError(f"{self} was opened for reading alone.")
        await self._ask(lambda path: self._remote.delete([path]), key)

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for entry in await self._ask(self._remote.scan, prefix):
            yield f"{prefix.strip('/')}/{entry.key}".lstrip("/")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        files, folders = await self._ask(self._remote.children, prefix)
        for name in sorted({*(entry.key for entry in files), *folders}):
            yield name


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """Not the loop's own few, which Zarr decodes on. A forked ``process`` inherits no threads."""
    return ThreadPoolExecutor(_REQUESTS_AT_ONCE, thread_name_prefix="sandwich-request")
