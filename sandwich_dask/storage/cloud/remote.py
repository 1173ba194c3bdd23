"""Objects in a bucket or on a web server, and what a failed request means."""

import functools
import io
import re
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from obstore import exceptions

from sandwich_dask.errors import InputError, SandwichError, TransientError
from sandwich_dask.storage.entry import Entry
from sandwich_dask.storage.cloud.providers import connect
from sandwich_dask.storage.redact import redact

_STATUS = re.compile(r"status code:? (\d{3})")
_CODE = re.compile(r"<Code>(\w+)</Code>")
_WORTH_A_RETRY = {"408", "409", "429"}
_READ_BYTES = 2**20
_PART_BYTES = 2**26  # S3 takes 10,000 parts, so this allows a file of 640 GiB
_MOST_UNPICKLED = 32
_unpickled: dict[str, "Remote"] = {}


class DeniedError(InputError):
    """The server answered 401 or 403."""


class Remote:
    """One bucket or host. Keys are whole paths within it."""

    def __init__(self, root: str, query: str, options: Mapping[str, Any], token: str = "") -> None:
        self._root, self._query, self._options = root, query, options
        self._token = token or uuid.uuid4().hex
        self.is_web = root.startswith("http")

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker connects for itself, and so finds its own machine's credentials.
        return _unpickle, (self._root, self._query, self._options, self._token)

    def connect(self, prefix: str) -> Any:
        return connect(self._root, prefix, self._query, self._options)

    @functools.cached_property
    def _client(self) -> Any:
        return self.connect("")

    @contextmanager
    def explaining(self, action: str, key: str) -> Iterator[None]:
        """Raise our errors in place of obstore's, whose text holds signed URLs."""
        try:
            yield
        except SandwichError:
            raise
        except (exceptions.BaseError, OSError) as error:
            raise self._explain(error, f"Cannot {action} {redact(self._root)}/{key}") from None

    def _explain(self, error: Exception, problem: str) -> SandwichError:
        text = str(error).partition("\n\nDebug source")[0]
        status, code = _STATUS.search(text), _CODE.search(text)
        if status is None:
            cause = " ".join(redact(text, self._options).split()).rstrip(".")
        else:
            # The body of an answer may quote the request's credentials, so only its code is kept.
            cause = f"the server answered {status[1]}" + (f" ({code[1]})" if code else "")
        denied = (exceptions.PermissionDeniedError, exceptions.UnauthenticatedError)
        if isinstance(error, denied) or (status and status[1] in ("401", "403")):
            return DeniedError(f"{problem}: {cause}. Check the credentials and their permissions.")
        is_mistake = isinstance(error, exceptions.InvalidPathError) or "redirect" in cause.lower()
        if is_mistake or (status and status[1] < "500" and status[1] not in _WORTH_A_RETRY):
            return InputError(f"{problem}: {cause}. Check the address, the bucket and its region.")
        return TransientError(f"{problem}: {cause}. Run the same job again to resume.")

    def stat(self, key: str) -> Entry | None:
        """The object at ``key``, or None if there is none."""
        with self.explaining("read", key):
            try:
                if not self.is_web:
                    return _entry("", self._client.head(key))
                # A signed URL allows GET alone. The body is never fetched.
                answer = self._client.get(key)
            except FileNotFoundError:
                return None
        is_page = answer.attributes.get("Content-Type", "").startswith("text/html")
        return None if is_page else _entry("", answer.meta)

    def scan(self, prefix: str) -> Iterator[Entry]:
        """Every object under ``prefix``, a page at a time."""
        start = len(prefix) + 1 if prefix else 0
        with self.explaining("list", prefix):
            for page in self._client.list(prefix or None, chunk_size=1000):
                for meta in page:
                    # Consoles make a "folder" by storing an empty object of its name.
                    if key := meta["path"][start:]:
                        yield _entry(key, meta)

    def read(self, key: str) -> tuple[bytes, Any] | None:
        """The content and its version, or None if there is no such object."""
        with self.explaining("read", key):
            try:
                answer = self._client.get(key)
            except FileNotFoundError:
                return None
            version = _version(answer.meta)
            return bytes(answer.bytes()), version

    def write(self, key: str, content: bytes | Path) -> None:
        """Store an object, which appears whole or not at all."""
        with self.explaining("write", key):
            self._client.put(key, content, chunk_size=_PART_BYTES, max_concurrency=2)

    def swap(self, key: str, content: bytes, version: Any) -> Any:
        """Write only over ``version`` (None: over nothing). Return the new version, or None."""
        with self.explaining("write", key):
            try:
                return _version(self._client.put(key, content, mode=version or "create"))
            except (exceptions.AlreadyExistsError, exceptions.PreconditionError):
                return None

    def delete(self, keys: Sequence[str]) -> None:
        if keys:
            with self.explaining("delete", keys[0]):
                self._client.delete(list(keys))

    def read_range(self, key: str, start: int, stop: int) -> bytes | None:
        """Those bytes, or None if the server sends only whole files."""
        with self.explaining("read", key):
            try:
                return bytes(self._client.get_range(key, start=start, end=stop))
            except exceptions.NotSupportedError:
                return None

    def open(self, key: str) -> BinaryIO:
        """A seekable file that fetches ranges, or else a nameless local copy."""
        entry = self.stat(key)
        if entry is None:
            raise FileNotFoundError(f"{redact(self._root)}/{key} does not exist")
        if entry.size == 0 or self.read_range(key, 0, 1) is not None:
            return io.BufferedReader(_RangeFile(self, key, entry.size), _READ_BYTES)
        copy = tempfile.TemporaryFile()  # noqa: SIM115
        with self.explaining("download", key):
            for piece in self._client.get(key).stream():
                copy.write(piece)
        copy.seek(0)
        return copy


def _unpickle(root: str, query: str, options: Mapping[str, Any], token: str) -> Remote:
    """Copies of one ``Remote`` share its connections, though each task brings its own copy."""
    if len(_unpickled) > _MOST_UNPICKLED:
        _unpickled.clear()
    return _unpickled.setdefault(token, Remote(root, query, options, token))


def _version(meta: Mapping[str, Any]) -> dict[str, str]:
    return {name: meta[name] for name in ("e_tag", "version") if meta[name] is not None}


def _entry(key: str, meta: Mapping[str, Any]) -> Entry:
    modified = meta["last_modified"].timestamp()  # zero if the server names no time
    return Entry(key, meta["size"], meta["e_tag"] or (str(modified) if modified else ""))


class _RangeFile(io.RawIOBase):
    def __init__(self, remote: Remote, key: str, size: int) -> None:
        self._remote, self._key, self._size = remote, key, size
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readall(self) -> bytes:
        return self.read(max(0, self._size - self._position))

    def readinto(self, buffer: Any) -> int:
        stop = min(self._size, self._position + len(buffer))
        if stop <= self._position:
            return 0
        content = self._remote.read_range(self._key, self._position, stop)
        if content is None:
            raise TransientError(f"The server stopped serving parts of {self._key}. Try again.")
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)
