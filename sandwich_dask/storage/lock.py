"""One job at a time on a target, in a way that a killed job cannot block its retry."""

import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from sandwich_dask.errors import SandwichError, TransientError
from sandwich_dask.storage.disk import explaining
from sandwich_dask.storage.given import GivenStore
from sandwich_dask.storage.location import Location

if TYPE_CHECKING:
    from sandwich_dask.storage.cloud.remote import Remote

RENEW_SECONDS = 3.0
PATIENCE_SECONDS = 20.0
"""A lease that stays the same for this long has lost its job."""


class Lock(Protocol):
    def confirm(self) -> None:
        """Raise if another job has taken the lock. This is cheap enough to call for each task."""

    def release(self) -> None:
        """Give up the lock, and delete its file."""


def acquire(location: Location, target: object) -> Lock:
    """Take the lock kept at ``location``, or raise an error that names ``target``."""
    if location.remote and not isinstance(location.remote, GivenStore):
        return _Lease(location.remote, location.path, target)
    with explaining("write", target):
        return _DiskLock(Path(location.path), target)


def _busy(target: object) -> TransientError:
    return TransientError(f"Another job is writing {target}. Run this one again when it has ended.")


class _DiskLock:
    """The system's own lock, which ends with its process."""

    def __init__(self, path: Path, target: object) -> None:
        from filelock import FileLock, Timeout

        self._path, self._lock = path, FileLock(path, thread_local=False)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as opened:
            try:
                self._lock.acquire(timeout=0)
            except Timeout:
                raise _busy(target) from None
            # A job that was just ending may have deleted the file, and a third made it anew.
            if not (path.exists() and os.path.samestat(path.stat(), os.fstat(opened.fileno()))):
                self._lock.release()
                raise _busy(target)

    def confirm(self) -> None:
        pass

    def release(self) -> None:
        with suppress(OSError):
            self._path.unlink()
        self._lock.release()


class _Lease:
    """An object that its holder keeps rewriting. Others watch it, so no clocks are compared."""

    def __init__(self, remote: "Remote", key: str, target: object) -> None:
        self._remote, self._key, self._target = remote, key, target
        self._holder = {"job": uuid.uuid4().hex, "machine": _machine(), "pid": os.getpid()}
        self._turn = threading.Lock()
        self._released = threading.Event()
        self._lost = False
        self._renewals = 0
        self._version = self._abandoned_version()
        self._renew()
        if self._lost:
            raise _busy(target)
        self._thread = threading.Thread(target=self._keep, name="sandwich-lease", daemon=True)
        self._thread.start()

    def _abandoned_version(self) -> Any:
        """The version of a dead job's lease, or None if there is no lease."""
        first = found = self._remote.read(self._key)
        deadline = time.monotonic() + PATIENCE_SECONDS
        while found is not None:
            if found != first:
                raise _busy(self._target)
            if _died_here(found[0]) or time.monotonic() > deadline:
                return found[1]
            time.sleep(RENEW_SECONDS / 4)
            found = self._remote.read(self._key)
        return None

    def _renew(self) -> None:
        with self._turn:
            asked = time.monotonic()
            self._renewals += 1
            content = json.dumps({**self._holder, "renewal": self._renewals}).encode()
            version = self._remote.swap(self._key, content, self._version)
            if version is None:
                # A write whose answer was lost is retried, and then collides with itself.
                found = self._remote.read(self._key)
                if found is None or _holder_of(found[0]).get("job") != self._holder["job"]:
                    self._lost = True
                    return
                version = found[1]
            self._version, self._renewed = version, asked

    def _keep(self) -> None:
        while not self._released.wait(RENEW_SECONDS) and not self._lost:
            with suppress(SandwichError):  # ``confirm`` raises it, if it lasts
                self._renew()

    def confirm(self) -> None:
        if not self._lost and time.monotonic() - self._renewed > PATIENCE_SECONDS / 2:
            self._renew()
        if self._lost:
            raise TransientError(
                f"Another job took over {self._target} while this one was stalled. "
                "Run this one again when that has ended."
            )

    def release(self) -> None:
        self._released.set()
        self._thread.join()
        with suppress(SandwichError):  # then it lapses
            self.confirm()
            self._remote.delete([self._key])


def _machine() -> str:
    """Names the set of process ids that this process sees; containers may share a host name."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        name = f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        name = f"{socket.gethostname()} {uuid.getnode()}"
    return uuid.uuid5(uuid.NAMESPACE_OID, name).hex


def _holder_of(content: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(content))
    except (TypeError, ValueError):
        return {}


def _died_here(content: bytes) -> bool:
    import psutil

    holder = _holder_of(content)
    return holder.get("machine") == _machine() and not psutil.pid_exists(holder["pid"])
