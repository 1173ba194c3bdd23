"""A file's first bytes, by which its format is told."""

import gzip

from sandwich_dask.formats.common.reading import blaming
from sandwich_dask.storage.location import Location

GZIP = b"\x1f\x8b"
HDF5 = b"\x89HDF\r\n\x1a\n"


def first_bytes(location: Location, count: int, *, inflate: bool = False) -> bytes:
    with blaming(location), location.open() as file:
        return (gzip.GzipFile(fileobj=file) if inflate else file).read(count)
