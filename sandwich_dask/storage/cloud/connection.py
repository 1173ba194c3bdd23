"""Making one request to a bucket or host, and adapting to what its server turns out to be."""

import functools
import math
import re
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import timedelta
from email.utils import mktime_tz, parsedate_tz
from typing import IO, Any

import obstore
from obstore import exceptions

from sandwich_dask.storage.cloud.providers import Provider
from sandwich_dask.storage.cloud.retry import RETRY_SECONDS, Patience, Result, explain, status_of
from sandwich_dask.storage.entry import Entry
from sandwich_dask.storage.redact import redact

WHOLE = slice(None)
PART_BYTES = 2**26  # S3 takes 10,000 parts, so this allows a file of 640 GiB
_SLOWEST_UPLOAD = 2**13  # bytes a second, for one request
_MOST_UNPICKLED = 32
_unpickled: dict[str, "Connection"] = {}


class Connection:
    """Every request outlasts passing faults, and fails with an error of ours."""

    def __init__(self, root: str, query: str, options: Mapping[str, Any]) -> None:
        self.label, self.is_web = redact(root), root.startswith("http")
        self._provider, self._token = Provider(root, query, options), uuid.uuid4().hex
        self._unsized = False  # whether replies come without the length that obstore needs
        self._clients: dict[tuple[float | None, int], Any] = {}
        self._copies: dict[str, IO[bytes]] = {}
        self._turn = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker connects for itself, and so finds its own machine's credentials.
        shared = ("label", "is_web", "_provider", "_token", "_unsized", "patience")
        return _unpickle, (type(self), {name: getattr(self, name) for name in shared})

    @functools.cached_property
    def patience(self) -> Patience:
        number = self._provider.number
        return Patience(number("retry_seconds", RETRY_SECONDS), number("max_retries", math.inf))

    def _client(self, silence: float | None = None, retries: int = 0) -> Any:
        with self._turn:
            if (silence, retries) not in self._clients:
                self._clients[silence, retries] = self._provider.connect(silence, retries)
            return self._clients[silence, retries]

    @functools.cached_property
    def _silence(self) -> float:
        return self._provider.number("read_timeout", 0)

    @functools.cached_property
    def _plain(self) -> Any:
        from sandwich_dask.storage.cloud.unsized import PlainClient

        return PlainClient(self._provider.client_options, self._silence)

    def request(self, action: str, key: str, attempt: Callable[[], Result]) -> Result:
        """Make ``attempt`` until it succeeds, or raise "Cannot ``action`` ``key``"."""

        def adapted() -> Result:
            before = self._unsized, self._provider.region
            try:
                return attempt()
            except (exceptions.BaseError, OSError) as error:
                self._learn_from(error)
                if (self._unsized, self._provider.region) == before:
                    raise
            return attempt()

        problem, options = f"Cannot {action} {self.label}/{key}", self._provider.storage_options
        return self.patience.outlast(adapted, lambda error: explain(error, problem, options))

    def _learn_from(self, error: Exception) -> None:
        text = str(error)
        self._unsized |= "content-length header missing" in text.lower()
        misdirected = status_of(error) in (301, 400) or "redirect without" in text.lower()
        if misdirected and self._provider.scheme == "s3":
            with self._turn:
                if self._provider.region is None:
                    named = re.search(r"<Region>([\w-]+)</Region>", text)
                    region = named[1] if named else self._asked_region()
                    self._provider.region = region or ""
                    self._clients.clear()

    def _asked_region(self) -> Any:
        return self._plain.headers(self._provider.region_address()).get("x-amz-bucket-region")

    @contextmanager
    def _get(self, key: str, part: slice) -> Iterator[tuple[Entry | None, bool, Iterable[Any]]]:
        """The entry (None for a web page), whether the body is ``part`` alone, and the body."""
        if self._unsized:
            if self.is_web:
                url = self._provider.web_address(key)
            else:
                url = obstore.sign(self._client(), "GET", key, timedelta(minutes=15))
            with self._plain.get(url, part) as (headers, body):
                span = headers.get("Content-Range", "")
                size = span.rpartition("/")[2] or headers.get("Content-Length", "")
                changed = parsedate_tz(headers.get("Last-Modified", ""))
                stamp = headers.get("ETag") or (str(float(mktime_tz(changed))) if changed else "")
                entry = Entry("", int(size) if size.isdigit() else -1, stamp)
                yield None if _is_page(headers) else entry, bool(span), body
            return
        answer = None
        if part != WHOLE:
            asked: Any = {"suffix": -part.start} if part.start < 0 else {"offset": part.start}
            asked = asked if part.stop is None else (part.start, part.stop)
            with suppress(exceptions.NotSupportedError):  # by many web servers; suffixes, by Azure
                answer = self._client().get(key, options={"range": asked})
        is_part, answer = answer is not None, answer or self._client().get(key)
        entry = entry_of("", answer.meta)
        yield None if _is_page(answer.attributes) else entry, is_part, _streamed(answer)

    def _unless_absent(self, key: str, attempt: Callable[[], Result]) -> Result | None:
        def found() -> Result | None:
            try:
                return attempt()
            except FileNotFoundError:
                return None

        return self.request("read", key, found)

    def _upload(self, key: str, size: int, send: Callable[[Any], object]) -> None:
        """obstore counts the sending as silence, so the wait grows with size and with time-outs."""
        silence = 2 * self._silence
        while silence < self._silence + min(size, PART_BYTES) / _SLOWEST_UPLOAD:
            silence *= 4
        # Only obstore can repeat one part of a large upload.
        retries = int(min(10, self.patience.most_retries)) if size > PART_BYTES else 0

        def attempt() -> None:
            nonlocal silence
            try:
                send(self._client(silence, retries))
            except exceptions.GenericError as error:
                if "TimedOut" in str(error) and "Connect," not in str(error):
                    silence *= 4
                raise

        self.request("write", key, attempt)


def _unpickle(kind: type[Connection], state: dict[str, Any]) -> Connection:
    """Copies of one connection share its connections, though each task brings its own copy."""
    if len(_unpickled) > _MOST_UNPICKLED:
        _unpickled.clear()
    fresh = kind("", "", {})
    vars(fresh).update(state)
    return _unpickled.setdefault(state["_token"], fresh)


def _streamed(answer: Any) -> Iterator[Any]:
    yield from answer.stream(PART_BYTES // 4)


def _is_page(headers: Mapping[str, str]) -> bool:
    return headers.get("Content-Type", "").startswith("text/html")


def entry_of(key: str, meta: Mapping[str, Any]) -> Entry:
    modified = meta["last_modified"].timestamp()  # zero if the server names no time
    return Entry(key, meta["size"], meta["e_tag"] or (str(modified) if modified else ""))
