"""Where a source or a target lives: a local path, or a URL with its storage options."""

import fnmatch
import importlib.util
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO
from urllib.parse import unquote

from zarr import Array, Group
from zarr.abc.store import Store
from zarr.storage import LocalStore, StorePath, ZipStore

from sandwich_dask.errors import InputError
from sandwich_dask.storage import disk
from sandwich_dask.storage.entry import ZARR_ROOTS, Entry
from sandwich_dask.storage.given import GivenStore
from sandwich_dask.storage.presence import GuardedStore, Presence, vanished
from sandwich_dask.storage.redact import redact

if TYPE_CHECKING:
    from sandwich_dask.storage.cloud.remote import Remote

__all__ = ["ZARR_ROOTS", "Location"]

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.:-]+)://([^/?]*)(.*)", re.DOTALL)
_SCHEMES = {"s3": "s3", "s3a": "s3", "gs": "gs", "gcs": "gs", "az": "az", "abfs": "az"}
_SCHEMES |= {"http": "http", "https": "https"}


@dataclass(frozen=True, repr=False)
class Location:
    """A file, or a tree of files. It pickles, and printing it reveals no secret."""

    path: str  # absolute if local; else the key within the bucket or host, with no outer "/"
    root: str = ""  # as in "s3://bucket", without user or password; empty if local
    remote: "Remote | GivenStore | None" = field(default=None, compare=False)
    presence: Presence | None = field(default=None, compare=False)  # shared with its children
    members: tuple["Location", ...] = ()  # of a list, whose path is that of the first

    @classmethod
    def parse(
        cls,
        path_or_url: "str | os.PathLike[str] | Location | Store | StorePath | Sequence[Any]",
        storage_options: Mapping[str, Any] | None = None,
    ) -> "Location":
        """Read an address, a list of them, or a Zarr store object. Nothing is opened."""
        if isinstance(path_or_url, Location):
            return path_or_url
        if isinstance(path_or_url, Store | StorePath | Array | Group):
            return _parse_store(path_or_url)
        if isinstance(path_or_url, list | tuple) and path_or_url:
            members = tuple(cls.parse(each, storage_options) for each in path_or_url)
            return replace(members[0], members=members) if len(members) > 1 else members[0]
        text = os.fspath(path_or_url) if isinstance(path_or_url, os.PathLike) else path_or_url
        if not isinstance(text, str):
            raise InputError(f"Expected a path or a URL, but got a {type(text).__name__}.")
        if not text or "\0" in text:
            raise InputError(f"{redact(text)!r} is not a path or a URL.")
        if url := _URL.fullmatch(text.strip()):  # one from a secret ends in a newline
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
        if isinstance(self.remote, GivenStore) and not self.path:
            return self.root
        return self.path.rpartition("/")[2] if self.remote else os.path.basename(self.path)

    def __str__(self) -> str:
        text = f"{self.root}/{self.path}" if self.remote else self.path
        return f"{text} and {len(self.members) - 1} more" if self.members else text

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
        if self.members or other.members:
            return any(
                a.contains(b) for a in self.members or [self] for b in other.members or [other]
            )
        if _matching(self.name, other.name) and self.is_pattern:
            return self.with_name(other.name).resolved() == other.resolved()
        if self.remote or other.remote:
            inside = not self.path or f"{other.path}/".startswith(f"{self.path}/")
            apart = isinstance(self.remote, GivenStore) and not self.remote.same(other.remote)
            return self.root == other.root and inside and not apart
        outer, inner = Path(self.resolved().path), Path(other.resolved().path)
        if inner.is_relative_to(outer):
            return True
        # Bind mounts, hard links and disks that ignore case give one file several real paths.
        candidates = (inner, *inner.parents) if os.path.exists(outer) else ()
        return any(os.path.exists(path) and path.samefile(outer) for path in candidates)

    def watched(self) -> "Location":
        """A copy with a ``presence``, which all stores that it opens then share."""
        members = tuple(member.watched() for member in self.members)
        return replace(self, presence=Presence(), members=members)

    def zarr_store(self, read_only: bool = True) -> Store:
        """If this is `watched`, reading a chunk that cannot be reached raises an error."""
        if self.remote:
            store: Store = self.remote.zarr_store(self.path, read_only)
        else:
            store = LocalStore(self.path, read_only=read_only)
        if not read_only or self.presence is None:
            return store
        return GuardedStore(store, self.presence, self.path, str(self))

    def open(self) -> BinaryIO:
        """A seekable file to read."""
        return self.remote.open(self.path) if self.remote else open(self.path, "rb")

    @property
    def is_pattern(self) -> bool:
        """Whether the name has a wildcard, and nothing has that very name."""
        return bool(set(self.name) & set("*?[")) and not self.is_web and not self.exists()

    def matches(self) -> list["Location"]:
        """The members of a list, or the files that a wildcard in the name picks; else none."""
        if self.members or not self.is_pattern:
            return list(self.members)
        return [self.with_name(entry.key) for entry in self.matching_entries()]

    def matching_entries(self) -> list[Entry]:
        """The files beside this one that its name matches as a wildcard, by name."""
        folder = replace(self, path=self.path.removesuffix(self.name).rstrip("/"))
        return folder._entries(self.name)

    def files(self) -> list["Location"]:
        """The files directly in this folder, by name, but for hidden ones."""
        return [self.child(entry.key) for entry in self._entries("*")]

    def _entries(self, pattern: str) -> list[Entry]:
        if self.remote:
            found = self.remote.children(self.path)[0]
            return sorted(entry for entry in found if _matching(pattern, entry.key))
        with disk.explaining("list", self):
            names = os.listdir(self.path or "/") if os.path.isdir(self.path or "/") else []
            paths = [Path(self.path or "/", name) for name in names if _matching(pattern, name)]
            return sorted(disk.entry(path) for path in paths if not path.is_dir())

    def stat(self) -> Entry | None:
        """The size and stamp of the file here, or None if it is a folder or is absent."""
        if self.remote:
            return self.remote.stat(self.path) if self.path else None
        with disk.explaining("read", self):
            return next(disk.scan(Path(self.path))) if Path(self.path).is_file() else None

    def is_file(self) -> bool:
        if not self.remote:
            return self.stat() is not None
        try:
            entry = self.stat()
            # Some mounts mark a folder by an empty object of its name.
            return entry is not None and bool(entry.size or not self.is_zarr())
        except InputError:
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
        return not self.is_web and bool(self.remote.scan(self.path))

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
        self.delete([entry.key for entry in self.scan()])

    def copy_to(self, other: "Location", size: int) -> None:
        """Copy this file of ``size`` bytes, which the server does if both are in one bucket."""
        if self.remote is other.remote and self.remote and not isinstance(self.remote, GivenStore):
            self.remote.copy(self.path, other.path, size)
        elif (content := self.read_bytes()) is not None:
            other.write_bytes(content)
        else:
            raise vanished(self)

    def hurry(self) -> None:
        """Stop waiting for faults to pass, since the job is ending."""
        for location in self.members or [self]:
            if location.remote and not isinstance(location.remote, GivenStore):
                location.remote.patience.hurry()


def _matching(pattern: str, name: str) -> bool:
    return fnmatch.fnmatchcase(name, pattern) and (pattern[:1] == "." or name[:1] != ".")


def _parse_store(given: Any) -> Location:
    place = getattr(given, "store_path", given)
    store, path = (place.store, place.path) if isinstance(place, StorePath) else (place, "")
    if type(store) is LocalStore:
        return Location.parse(store.root).child(path)
    if type(store) is ZipStore and store.read_only and not path:
        return Location.parse(store.path)
    return Location(path, GivenStore(store).label, GivenStore(store))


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
    if not re.fullmatch(r"(\[[^]]*\]|[^:#]*)(:\d*)?", host.rpartition("@")[2]):
        raise InputError(
            f"The {scheme}:// URL has no valid host and port. In a password, write / ? and # as "
            "%2F, %3F and %23."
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
