"""What a listing says about one stored object."""

from typing import NamedTuple


class Entry(NamedTuple):
    key: str  # the path below the listed location, with "/"; empty for the location itself
    size: int
    stamp: str  # changes with the content: an ETag or a time; empty if the server gives neither
    link: str = ""  # the real path, where a symbolic link leads here
