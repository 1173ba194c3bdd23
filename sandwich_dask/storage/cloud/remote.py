"""Objects in a bucket or on a web server."""

import functools
import io
import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any, BinaryIO

from obstore import exceptions

from sandwich_dask.errors import InputError
from sandwich_dask.storage.cloud.connection import PART_BYTES, WHOLE, Connection, entry_of
from sandwich_dask.storage.cloud.files import RangeFile
from sandwich_dask.storage.cloud.retry import status_of
from sandwich_dask.storage.cloud.store import RemoteStore
from sandwich_dask.storage.disk import explaining
from sandwich_dask.storage.entry import Entry
from sandwich_dask.storage.presence import vanished

_READ_BYTES = 2**20


class Remote(Connection):
    """One bucket or host. Keys are whole paths within it."""

    def zarr_store(self, prefix: str, read_only: bool) -> RemoteStore:
        return RemoteStore(self, prefix, read_only)

    def stat(self, key: str) -> Entry | None:
        """The object at ``key``, or None if there is none."""

        def attempt() -> Entry | None:
            if not (self.is_web or self._unsized):
                try:
                    return entry_of("", self._client().head(key))
                except exceptions.GenericError as error:
                    # Only the body of a GET tells a time-out from a mistake, or a wrong region.
                    if status_of(error) != 400:
                        raise
            # A signed URL allows GET alone. The body is never fetched.
            with self._get(key, WHOLE) as (entry, _, _):
                return entry

        return self._unless_absent(key, attempt)

    def read_part(self, key: str, part: slice) -> Any:
        """A buffer of those bytes, or None if there is no such object."""

        def attempt() -> Any:
            asked = part
            if self._provider.scheme == "az" and (part.start or 0) < 0:
                size = self._client().head(key)["size"]
                asked = slice(max(0, size + part.start), None) if size else WHOLE
            with self._get(key, asked) as (_, is_part, body):
                content = b"".join(body)
            return content if is_part else content[part]

        return self._unless_absent(key, attempt)

    def read(self, key: str) -> tuple[bytes, Any] | None:
        """The content and its version, or None if there is no such object."""

        def attempt() -> tuple[bytes, Any]:
            if self._unsized:
                with self._get(key, WHOLE) as (entry, _, body):
                    return b"".join(body), {"e_tag": entry and entry.stamp}
            answer = self._client().get(key)
            version = _version(answer.meta)
            return bytes(answer.bytes()), version

        return self._unless_absent(key, attempt)

    def open(self, key: str) -> BinaryIO:
        """A seekable file that fetches ranges, or else reads a nameless local copy."""

        def size() -> int:
            known = self.stat(key)
            if known is None:
                raise FileNotFoundError
            if known.size == 0:
                return 0
            with self._get(key, slice(0, 1)) as (entry, is_part, body), self._turn:
                if is_part and (found := max(known.size, entry.size if entry else -1)) >= 0:
                    return found
                if not is_part and key not in self._copies:
                    self._copies[key] = _downloaded(body, key)
            if is_part:
                with self._get(key, WHOLE) as (_, _, body):
                    self._copies[key] = _downloaded(body, key)
            return self._copies[key].seek(0, os.SEEK_END)

        def fetch(part: slice) -> Any:
            if copy := self._copies.get(key):
                with self._turn:
                    copy.seek(part.start)
                    return copy.read(part.stop - part.start)
            if (content := self.read_part(key, part)) is None:
                raise vanished(f"{self.label}/{key}")
            return content

        if key in self._copies:
            length: int | None = os.fstat(self._copies[key].fileno()).st_size
        else:
            length = self._unless_absent(key, size)
        if length is None:
            raise FileNotFoundError(f"{self.label}/{key} does not exist")
        return io.BufferedReader(RangeFile(fetch, length), _READ_BYTES)

    def scan(self, prefix: str) -> list[Entry]:
        """Every object under ``prefix``. A listing that breaks off goes on where it was."""
        found: dict[str, Mapping[str, Any]] = {}
        after, ordered = None, True

        def attempt() -> bool:
            nonlocal after, ordered
            before = after
            try:
                for page in self._client().list(prefix or None, offset=after, chunk_size=1000):
                    found.update((meta["path"], meta) for meta in page)
                    paths = [after or "", *(meta["path"] for meta in page if meta["size"])]
                    ordered &= paths == sorted(paths)  # S3's directory buckets keep no order
                    after = paths[-1] or None if ordered else None
            except (exceptions.BaseError, OSError):
                if after in (before, None):
                    raise
                return False
            return True

        while not self.request("list", prefix, attempt):
            pass
        return self._without_folders(prefix, found.values())

    def children(self, prefix: str) -> tuple[list[Entry], list[str]]:
        """The objects directly under ``prefix``, and the names of the folders there."""
        found = self.request(
            "list", prefix, lambda: self._client().list_with_delimiter(prefix or None)
        )
        folders = [path.rpartition("/")[2] for path in found["common_prefixes"]]
        return self._without_folders(prefix, found["objects"]), folders

    def _without_folders(self, prefix: str, found: Iterable[Mapping[str, Any]]) -> list[Entry]:
        """Consoles and mounts store an empty object for a folder, and obstore drops its slash."""
        above = f"{prefix}/".lstrip("/")
        entries = [entry_of(meta["path"][len(above) :], meta) for meta in found]
        entries = [e for e in entries if e.key and not e.key.endswith("_$folder$")]
        empty = {entry.key for entry in entries if not entry.size}
        folders = {entry.key.rpartition("/")[0] for entry in entries} & empty
        unsure = list(empty - folders)
        with ThreadPoolExecutor(16) as pool:
            real = pool.map(self.stat, (above + key for key in unsure))
            folders.update(key for key, entry in zip(unsure, real, strict=True) if entry is None)
        return [entry for entry in entries if entry.key not in folders]

    def write(self, key: str, content: Any) -> None:
        """Store a buffer or a file's ``Path``. The object appears whole or not at all."""
        size = content.stat().st_size if isinstance(content, Path) else len(content)
        self._upload(
            key,
            size,
            lambda client: client.put(key, content, chunk_size=PART_BYTES, max_concurrency=2),
        )

    def copy(self, key: str, to: str, size: int) -> None:
        """Copy within the bucket: on the server if it will, else through this process."""
        try:
            self._upload(to, min(size, PART_BYTES) // 1000, lambda client: client.copy(key, to))
        except InputError:  # S3 copies no more than 5 GB, and some services nothing
            if (content := self.read_part(key, WHOLE)) is None:
                raise vanished(f"{self.label}/{key}") from None
            self.write(to, content)

    def swap(self, key: str, content: bytes, version: Any) -> Any:
        """Write only over ``version`` (None: over nothing). Return the new version, or None."""

        def attempt() -> Any:
            try:
                return _version(self._client().put(key, content, mode=version or "create"))
            except (exceptions.AlreadyExistsError, exceptions.PreconditionError) as error:
                if "ConditionalRequestConflict" in str(error):
                    raise  # S3 was busy with another write, which may be our own last try
                return None

        return self.request("write", key, attempt)

    def delete(self, keys: Sequence[str]) -> None:
        """Delete those that exist."""

        def attempt(batch: Sequence[str]) -> None:
            try:
                self._client().delete(list(batch))
            except FileNotFoundError:  # S3 aside, an absent object ends the whole request
                for key in batch if len(batch) > 1 else ():
                    attempt([key])

        step = 1000 if self._provider.scheme == "s3" else 20
        for start in range(0, len(keys), step):
            self.request(
                "delete", keys[start], functools.partial(attempt, keys[start : start + step])
            )


def _downloaded(body: Iterable[Any], key: str) -> IO[bytes]:
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    for piece in body:
        with explaining("keep a copy of", key):
            copy.write(piece)
            copy.flush()
    return copy


def _version(meta: Mapping[str, Any]) -> dict[str, str]:
    return {name: meta[name] for name in ("e_tag", "version") if meta[name] is not None}
