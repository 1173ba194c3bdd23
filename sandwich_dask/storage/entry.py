"""What a listing says about one stored object, and which objects are Zarr's metadata."""

from typing import NamedTuple

ZARR_ROOTS = ("zarr.json", ".zarray", ".zgroup")
"""The objects, any one of which makes a folder open as a Zarr store."""

METADATA = (*ZARR_ROOTS, ".zattrs", ".zmetadata")


class Entry(NamedTuple):
    key: str  # the path below the listed location, with "/"; empty for the location itself
    size: int  # -1 if the server does not say
    stamp: str  # changes with the content: an ETag or a time; empty if the server gives neither
    link: str = ""  # the real path, where a symbolic link leads here


def is_metadata(key: str) -> bool:
    return key.rpartition("/")[2] in METADATA
