"""Where the variables of a NetCDF 3 file lie.

The NetCDF library does not say, reads the lost end of a truncated file as zeros, and cannot read
from an object store. With the offsets, the length is checked and threads read without its lock.
"""

import math
from typing import IO

import numpy as np

from sandwich_dask.formats.common.files import Placement

_TYPES = dict(enumerate("i1 S1 i2 i4 f4 f8 u1 u2 u4 i8 u8".split(), start=1))  # noqa: SIM905


class _Header:
    """A cursor over the header, whose fields are big-endian and padded to four bytes."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.length = file.seek(0, 2)
        file.seek(0)
        self.version = file.read(4)[3]

    def integer(self, size: int) -> int:
        if len(field := self.file.read(size)) < size:
            raise EOFError("the header is truncated")
        return int.from_bytes(field, "big")

    def count(self) -> int:
        return self.integer(8 if self.version == 5 else 4)

    def dtype(self) -> np.dtype[np.generic]:
        return np.dtype(">" + _TYPES[self.integer(4)])

    def skip(self, size: int) -> None:
        if self.file.seek(_padded(size), 1) > self.length:
            raise EOFError("the header is truncated")

    def entries(self) -> range:
        self.integer(4)  # the list's tag
        return range(self.count())

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip(self.count())
            self.skip(self.dtype().itemsize * self.count())


def _padded(size: int) -> int:
    return size + -size % 4


def read_layouts(file: IO[bytes]) -> tuple[bytes, list[Placement]]:
    """The header's bytes, and each variable's layout in the header's order."""
    header = _Header(file)
    header.count()  # of records
    lengths = []
    for _ in header.entries():
        header.skip(header.count())
        lengths.append(header.count())
    header.skip_attributes()

    layouts, record_bytes = [], {}
    for number in header.entries():
        header.skip(header.count())
        shape = [lengths[header.count()] for _ in range(header.count())]
        header.skip_attributes()
        dtype = header.dtype()
        header.count()  # the variable's size, which overflows for large ones
        offset = header.integer(4 if header.version == 1 else 8)
        layouts.append(Placement.contiguous(offset, shape, dtype))
        if shape[:1] == [0]:  # the unlimited dimension
            record_bytes[number] = math.prod(shape[1:]) * dtype.itemsize

    # Records hold one slice of each such variable in turn, padded unless there is only one.
    sizes = record_bytes.values()
    stride = sum(map(_padded, sizes)) if len(sizes) > 1 else sum(sizes)
    for number in record_bytes:
        layout = layouts[number]
        layouts[number] = Placement(layout.offset, (stride, *layout.strides[1:]), layout.dtype)
    end = file.tell()
    file.seek(0)
    return file.read(end), layouts
