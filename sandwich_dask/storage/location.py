"""Where a source or a target lives: a local path, or a URL with its storage options."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from zarr.abc.store import Store
from zarr.storage import LocalStore

from sandwich_dask.errors import InputError


@dataclass(frozen=True, repr=False)
class Location:
    """A file or a tree of files. It pickles, and printing it reveals no secret."""

    address: str
    options: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def parse(
        cls,
        path_or_url: "str | os.PathLike[str] | Location",
        storage_options: Mapping[str, Any] | None = None,
    ) -> "Location":
        if isinstance(path_or_url, Location):
            return path_or_url
        text = os.fspath(path_or_url)
        if "://" in text:
            raise InputError("Only local paths can be opened.")
        return cls(str(Path(text).expanduser().absolute()), dict(storage_options or {}))

    @property
    def local(self) -> Path | None:
        """The absolute path, or None for a URL."""
        return Path(self.address)

    @property
    def name(self) -> str:
        """The last part of the path, as in ``scan.nii.gz``."""
        return Path(self.address).name

    def __str__(self) -> str:
        return self.address

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def zarr_store(self, read_only: bool = True) -> Store:
        return LocalStore(self.address, read_only=read_only)

    def open(self) -> BinaryIO:
        """A seekable file to read."""
        return Path(self.address).open("rb")

    def exists(self) -> bool:
        return Path(self.address).exists()
