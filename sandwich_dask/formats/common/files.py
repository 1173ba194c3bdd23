"""Reading parts of one large file, from many threads and processes."""

import gzip
import math
import operator
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, Generic, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from sandwich_dask.errors import SandwichError
from sandwich_dask.formats.common.detect import GZIP, first_bytes
from sandwich_dask.formats.common.reading import FileArray, Region, damaged, native, slab_shape
from sandwich_dask.storage.location import Location

_GAP_BYTES = 2**16  # reading across a gap this small is quicker than seeking
_RUN_BYTES = 2**23
_SEEK_POINTS = 1024  # at most, in a gzip stream; each holds 32 KiB
DEFLATE_RATIO = 1032  # the most that one byte of deflate can stand for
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

    def write(self, file: IO[bytes], region: Region, block: NDArray[Any]) -> None:
        """Put ``block`` in its place in a contiguous array."""
        block = np.ascontiguousarray(block, self.dtype)
        outer = block.ndim - 1
        while outer and block[(0,) * outer].nbytes == self.strides[outer - 1]:
            outer -= 1
        corner = self._position([part.start for part in region])
        for index in np.ndindex(*block.shape[:outer]):
            file.seek(corner + sum(map(operator.mul, index, self.strides)))
            file.write(block[index].data)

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


@dataclass(frozen=True, eq=False)
class _InflatedArray(FileArray):
    layout: Placement
    stream: SharedFile[IO[bytes]]

    def read(self, region: Region) -> NDArray[Any]:
        with self.stream.borrowed() as stream:
            return self.layout.read(stream, region)


def _open_indexed(location: Location, stack: ExitStack, *, size: int) -> IO[bytes]:
    """A gzip stream with seek points, from one pass that also verifies its checksum."""
    from indexed_gzip import IndexedGzipFile, ZranError  # type: ignore[import-untyped]

    spacing = max(2**20, size // _SEEK_POINTS)
    file = stack.enter_context(location.open())
    stream = stack.enter_context(
        IndexedGzipFile(fileobj=file, spacing=spacing, readbuf_size=2**18, buffer_size=2**13)
    )
    try:
        stream.build_full_index()
    except ZranError as error:
        if isinstance(error.__cause__, SandwichError):  # from storage, under the library
            raise error.__cause__ from None
        raise OSError("the gzip stream is truncated or corrupt") from error
    if (length := stream.seek(0, 2)) < size:
        raise EOFError(f"it is truncated, to {length:,} of the {size:,} bytes in its header")
    return cast("IO[bytes]", stream)


def raw_array(
    location: Location, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> FileArray:
    """A C-ordered array in a plain or gzipped file, checked to be no more than that can hold."""
    layout = Placement.contiguous(offset, shape, dtype)
    common, size = (str(location), shape, native(dtype), slab_shape(shape)), layout.end(shape)
    if first_bytes(location, 2) != GZIP:
        require_length(location, size)
        return RawArray(*common, location, layout)
    require_length(location, size // DEFLATE_RATIO)
    return _InflatedArray(*common, layout, SharedFile(location, partial(_open_indexed, size=size)))


@contextmanager
def creating(path: Path) -> Iterator[Any]:
    """A new file to write from its start, through gzip if its name says so."""
    with path.open("wb") as file:
        if not path.name.lower().endswith(".gz"):
            yield file
            return
        # Floats barely shrink at higher levels. No time stamp, so equal jobs match.
        with gzip.GzipFile("", "wb", 1, file, mtime=0) as zipped:
            yield zipped
