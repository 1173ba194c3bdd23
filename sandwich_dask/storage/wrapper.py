"""A base for stores that must see every read and write."""

import asyncio
import atexit
import functools
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store


class Intercepting(Store):
    """The part of ``inner`` under ``prefix``.

    Zarr's own wrapper hands its faster paths straight to the inner store, past an override.
    """

    supports_writes = supports_deletes = True

    def __init__(self, inner: Store, *, read_only: bool = False, prefix: str = "") -> None:
        super().__init__(read_only=read_only or inner.read_only)
        self.inner, self._above = inner, f"{prefix}/".lstrip("/")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and (self.inner, self._above) == (
            other.inner,
            other._above,
        )

    @property
    def supports_listing(self) -> bool:
        return self.inner.supports_listing

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        _cancel_at_exit(asyncio.get_running_loop())
        return await self.inner.get(self._above + key, prototype, byte_range)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self.inner.exists(self._above + key)

    async def set(self, key: str, value: Buffer) -> None:
        _cancel_at_exit(asyncio.get_running_loop())
        await self.inner.set(self._above + key, value)

    async def delete(self, key: str) -> None:
        await self.inner.delete(self._above + key)

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for key in self.inner.list_prefix(self._above + prefix):
            yield key.removeprefix(self._above)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_dir((self._above + prefix).rstrip("/"))


@functools.lru_cache(maxsize=64)
def _cancel_at_exit(loop: asyncio.AbstractEventLoop) -> None:
    """When one chunk fails, Zarr abandons the others, and asyncio reports each at the exit."""

    async def cancel() -> None:
        while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    @atexit.register
    def at_exit() -> None:
        if loop.is_running() and asyncio.all_tasks(loop):
            with suppress(TimeoutError):
                asyncio.run_coroutine_threadsafe(cancel(), loop).result(timeout=2)
