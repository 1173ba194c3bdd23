"""Reading parts of one large file, from many threads and processes."""

import math
import operator
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from sandwich_dask.formats.common.reading import FileArray, Region, damaged
from sandwich_dask.storage.location import Location

_GAP_BYTES = 2**16  # reading across a gap this small is quicker than seeking
_RUN_BYTES = 2**26
_OPEN_FILES = 8

Handle = TypeVar("Handle")


@dataclass(frozen=True)
class Placement:
    """Where an uncompressed array lies in a file, in bytes. The largest stride comes first."""

    offset: int
    strides: tuple[int, ...]
    dtype: np.dtype[Any]

    @classmethod
    def contiguous(cls, offset: int, shape: Sequence[int], dtype: np.dtype[Any]) -> "Placement":
        strides = [dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        return cls(offset, tuple(strides), dtype)

    def end(self, shape: Sequence[int]) -> int:
        """The length that a file needs to hold an array of ``shape``."""
        return self._position([n - 1 for n in shape]) + self.dtype.itemsize if all(shape) else 0

    def read(self, file: IO[bytes], region: Region) -> NDArray[Any]:
        sizes = [part.stop - part.start for part in region]
        outer, run = len(sizes), self.dtype.itemsize
        while outer:
            size, stride = sizes[outer - 1], self.strides[outer - 1]
            longer = run + (size - 1) * stride
            if size > 1 and stride > run and (stride - run > _GAP_BYTES or longer > _RUN_BYTES):
                break
            outer, run = outer - 1, longer
        block = np.empty(sizes, self.dtype.newbyteorder("="))
        corner = self._position([part.start for part in region])
        for index in np.ndindex(*sizes[:outer]):
            file.seek(corner + sum(map(operator.mul, index, self.strides)))
            if len(stored := file.read(run)) < run:
                raise EOFError("the file is truncated")
            block[index] = np.ndarray(sizes[outer:], self.dtype, stored, 0, self.strides[outer:])
        return block

    def _position(self, cell: Sequence[int]) -> int:
        return self.offset + sum(i * step for i, step in zip(cell, self.strides, strict=True))


@dataclass(frozen=True, eq=False)
class RawArray(FileArray):
    location: Location
    layout: Placement

    def read(self, region: Region) -> NDArray[Any]:
        with self.location.open() as file:
            return self.layout.read(file, region)


def require_length(location: Location, needed: int) -> None:
    with location.open() as file:
        length = file.seek(0, 2)
    if length < needed:
        raise damaged(location, f"it is truncated, to {length:,} of at least {needed:,} bytes")


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.handle: Any = None
        self.stack = ExitStack()
        weakref.finalize(self, self.stack.close)


_slots: dict[str, _Slot] = {}
_slots_lock = threading.Lock()


class SharedFile(Generic[Handle]):
    """A file that is dear to open, and so is opened once in each process that gets a copy of this.

    It closes when the original is dropped or, on a worker, when newer files crowd it out.
    """

    def __init__(self, location: Location, open_file: Callable[[Location, ExitStack], Handle]):
        self._location, self._open_file, self._token = location, open_file, uuid.uuid4().hex
        weakref.finalize(self, _slots.pop, self._token, None)

    @contextmanager
    def borrowed(self) -> Iterator[Handle]:
        """The handle, for one thread at a time."""
        with _slots_lock:
            slot = _slots.pop(self._token, _Slot())
            _slots[self._token] = slot  # last, as the most recently used
            for token in list(_slots)[:-_OPEN_FILES]:
                _slots.pop(token, None)
        with slot.lock:
            if slot.handle is None:
                slot.handle = self._open_file(self._location, slot.stack)
            yield slot.handle
