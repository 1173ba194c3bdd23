"""Where a source or a target lives: a local path, or a URL with its storage options."""

import importlib.util
import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO
from urllib.parse import unquote

from zarr.abc.store import Store
from zarr.storage import LocalStore

from sandwich_dask.errors import InputError
from sandwich_dask.storage import disk
from sandwich_dask.storage.entry import Entry
from sandwich_dask.storage.redact import redact

if TYPE_CHECKING:
    from sandwich_dask.storage.cloud.remote import Remote

ZARR_ROOTS = ("zarr.json", ".zarray", ".zgroup")
"""The objects, any one of which makes a folder open as a Zarr store."""

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.:-]+)://([^/?]*)(.*)", re.DOTALL)
_SCHEMES = {"s3": "s3", "s3a": "s3", "gs": "gs", "gcs": "gs", "az": "az", "abfs": "az"}
_SCHEMES |= {"http": "http", "https": "https"}


@dataclass(frozen=True, repr=False)
class Location:
    """A file, or a tree of files. It pickles, and printing it reveals no secret."""

    path: str  # absolute if local; else the key within the bucket or host, with no outer "/"
    root: str = ""  # as in "s3://bucket", without user or password; empty if local
    remote: "Remote | None" = field(default=None, compare=False)

    @classmethod
    def parse(
        cls,
        path_or_url: "str | os.PathLike[str] | Location",
        storage_options: Mapping[str, Any] | None = None,
    ) -> "Location":
        """Read an address. Nothing is opened, and a ``Location`` is returned as it is."""
        if isinstance(path_or_url, Location):
            return path_or_url
        text = os.fspath(path_or_url) if isinstance(path_or_url, os.PathLike) else path_or_url
        if not isinstance(text, str):
            raise InputError(f"Expected a path or a URL, but got a {type(text).__name__}.")
        if not text or "\0" in text:
            raise InputError(f"{text!r} is not a path or a URL.")
        if url := _URL.fullmatch(text):
            if url[1].lower() != "file":
                return _parse_url(url[1].lower(), url[2], url[3], storage_options or {})
            if url[2] not in ("", "localhost"):
                raise InputError(f"{redact(text)} names a host. Write file:///absolute/path.")
            text = unquote(url[3])
        elif cut := re.match(r"(s3|gs|az|https?):/", text):
            raise InputError(
                f"A URL starts with {cut[1]}://, not {cut[0]}. Give it as text: Path drops a slash."
            )
        path = Path(os.path.expanduser(text)).absolute()
        return cls(str(path.resolve() if path.name == ".." else path))

    @property
    def local(self) -> Path | None:
        """The absolute path, or None for a URL."""
        return None if self.remote else Path(self.path)

    @property
    def is_web(self) -> bool:
        """Whether it is on a web server, which can be neither listed nor written."""
        return bool(self.remote and self.remote.is_web)

    @property
    def name(self) -> str:
        """The last part of the path, as in ``scan.nii.gz``."""
        return self.path.rpartition("/")[2] if self.remote else os.path.basename(self.path)

    def __str__(self) -> str:
        return f"{self.root}/{self.path}" if self.remote else self.path

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def child(self, key: str) -> "Location":
        if self.remote:
            return replace(self, path=f"{self.path}/{key}".strip("/"))
        return replace(self, path=os.path.join(self.path, key)) if key else self

    def with_name(self, name: str) -> "Location":
        """The location of that name in the same folder."""
        return replace(self, path=self.path.removesuffix(self.name) + name)

    def resolved(self) -> "Location":
        """The same place, reached through no symbolic link."""
        return self if self.remote else replace(self, path=os.path.realpath(self.path))

    def contains(self, other: "Location") -> bool:
        """Whether ``other`` is this location or lies inside it, by whatever route."""
        if self.remote or other.remote:
            inside = not self.path or f"{other.path}/".startswith(f"{self.path}/")
            return self.root == other.root and inside
        outer, inner = Path(self.resolved().path), Path(other.resolved().path)
        if inner.is_relative_to(outer):
            return True
        # Bind mounts, hard links and disks that ignore case give one file several real paths.
        candidates = (inner, *inner.parents) if os.path.exists(outer) else ()
        return any(os.path.exists(path) and path.samefile(outer) for path in candidates)

    def zarr_store(self, read_only: bool = True) -> Store:
        if not self.remote:
            return LocalStore(self.path, read_only=read_only)
        from sandwich_dask.storage.cloud.store import RemoteStore

        return RemoteStore(self.remote, self.path, str(self), read_only)

    def open(self) -> BinaryIO:
        """A seekable file to read."""
        return self.remote.open(self.path) if self.remote else open(self.path, "rb")

    def stat(self) -> Entry | None:
        """The size and stamp of the file here, or None if it is a folder or is absent."""
        if self.remote:
            return self.remote.stat(self.path) if self.path else None
        with disk.explaining("read", self):
            return next(disk.scan(Path(self.path))) if Path(self.path).is_file() else None

    def is_file(self) -> bool:
        if not self.remote:
            return self.stat() is not None
        from sandwich_dask.storage.cloud.remote import DeniedError

        try:
            return self.stat() is not None
        except DeniedError:
            # Rights to the objects under a name often leave out the name itself.
            if self.is_zarr():
                return False
            raise

    def is_zarr(self) -> bool:
        """Whether the metadata of a Zarr array or group lies directly inside."""
        return any(self.child(name).stat() for name in ZARR_ROOTS)

    def exists(self) -> bool:
        if not self.remote:
            with disk.explaining("read", self):
                return Path(self.path).exists()
        if self.is_file() or self.is_zarr():
            return True
        return not self.is_web and next(self.remote.scan(self.path), None) is not None

    def scan(self) -> Iterator[Entry]:
        """Every file under this folder, in no particular order."""
        if self.remote:
            yield from self.remote.scan(self.path)
        else:
            with disk.explaining("list", self):
                yield from disk.scan(Path(self.path))

    def read_bytes(self) -> bytes | None:
        """The content, or None if there is no such file."""
        if self.remote:
            found = self.remote.read(self.path)
            return found[0] if found else None
        with disk.explaining("read", self):
            try:
                return Path(self.path).read_bytes()
            except (FileNotFoundError, NotADirectoryError):
                return None

    def write_bytes(self, content: bytes) -> None:
        """Write a file, and any missing folders. It appears whole or not at all."""
        if self.remote:
            self.remote.write(self.path, content)
        else:
            with disk.explaining("write", self):
                disk.write_whole(Path(self.path), content)

    def delete(self, keys: Sequence[str]) -> None:
        """Delete these files, which a scan of this folder found."""
        if self.remote:
            self.remote.delete([self.child(key).path for key in keys])
            return
        with disk.explaining("delete from", self):
            for key in keys:
                Path(self.path, key).unlink(missing_ok=True)

    def clear(self) -> None:
        """Delete this folder and all in it."""
        if not self.remote:
            with disk.explaining("delete", self):
                disk.remove(Path(self.path))
            return
        keys = (entry.key for entry in self.scan())
        while batch := list(itertools.islice(keys, 10_000)):
            self.delete(batch)


def _parse_url(given: str, host: str, rest: str, options: Mapping[str, Any]) -> Location:
    if given not in _SCHEMES:
        raise InputError(
            f"Cannot open {given}:// addresses. Give a path, or an s3://, gs://, az:// or "
            "https:// URL."
        )
    scheme = _SCHEMES[given]
    is_web = scheme.startswith("http")
    path, _, query = (rest.partition("#")[0] if is_web else rest).partition("?")
    path = (unquote(path) if is_web else path).strip("/")
    root = f"{scheme}://{host.rpartition('@')[2]}"
    if not is_web and ("@" in host or ":" in host or (query and scheme != "az")):
        raise InputError(
            f"A {scheme}:// URL holds a bucket and a path alone. Give credentials, the account "
            "and other settings in the environment or in storage_options."
        )
    if not host or (path and {"", ".", ".."} & set(path.split("/"))):
        raise InputError(f"{root}/{path} has an empty, '.' or '..' part. Write the path in full.")
    if importlib.util.find_spec("obstore") is None:
        raise InputError(
            f"{scheme}:// needs the package obstore. "
            "Install it with: pip install 'sandwich-dask[cloud]'"
        )
    from sandwich_dask.storage.cloud.remote import Remote

    return Location(path, root, Remote(f"{scheme}://{host}", query, dict(options)))
