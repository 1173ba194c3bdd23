"""A seekable file over a function that fetches its parts."""

import io
from collections.abc import Callable
from typing import Any


class RangeFile(io.RawIOBase):
    def __init__(self, fetch: Callable[[slice], Any], size: int) -> None:
        self._fetch, self._size, self._position = fetch, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readall(self) -> bytes:
        return self.read(max(0, self._size - self._position))

    def readinto(self, buffer: Any) -> int:
        stop = min(self._size, self._position + len(buffer))
        if stop <= self._position:
            return 0
        content = self._fetch(slice(self._position, stop))
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)
