"""A file's first bytes, by which its format is told."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sandwich_dask.formats.common.reading import blaming
from sandwich_dask.storage.location import Location

GZIP = b"\x1f\x8b"
HDF5 = b"\x89HDF\r\n\x1a\n"


def first_bytes(location: Location, count: int) -> bytes:
    with blaming(location), location.open() as file:
        return file.read(count)


@contextmanager
def inflating(location: Location) -> Iterator[Any]:
    """The file, to read from its start, through gzip if it needs that."""
    with blaming(location), location.open() as file:
        zipped = file.read(2) == GZIP
        file.seek(0)
        yield gzip.GzipFile(fileobj=file) if zipped else file
