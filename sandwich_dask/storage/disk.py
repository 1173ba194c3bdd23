"""Local files: listing, whole writes, and what a failure means."""

import errno
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from sandwich_dask.errors import InputError, SandwichError, TransientError
from sandwich_dask.storage.entry import Entry

_MISTAKES = {
    errno.EACCES: "Check its permissions, or choose another path.",
    errno.EPERM: "Check its permissions, or choose another path.",
    errno.EROFS: "Choose a path on a writable disk.",
    errno.ENOTDIR: "A part of that path is a file; choose another.",
    errno.EEXIST: "A part of that path is a file; choose another.",
    errno.EISDIR: "Give the path of a file.",
    errno.ENAMETOOLONG: "Choose a shorter name.",
    errno.ELOOP: "Mend the symbolic link.",
}
_NO_ROOM = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
_SMALL_BYTES = 2**12  # such files are mostly notes, which are deleted before they reach the disk
_SYNCS_AT_ONCE = 16


@contextmanager
def explaining(action: str, where: object) -> Iterator[None]:
    """Turn the system's errors into ours, as in "Cannot ``action`` ``where``: cause. Remedy."."""
    try:
        yield
    except SandwichError:
        raise
    except OSError as error:
        problem = f"Cannot {action} {where}: {error.strerror or error}."
        if error.errno in _MISTAKES:
            raise InputError(f"{problem} {_MISTAKES[error.errno]}") from error
        remedy = "Make room, then run" if error.errno in _NO_ROOM else "Run"
        raise TransientError(f"{problem} {remedy} the same job again to resume.") from error


def scan(root: Path) -> Iterator[Entry]:
    """Every file at or under ``root``, through symbolic links. Nothing, if it is absent."""
    if root.is_file():
        yield _entry("", root.stat(), "")
    elif root.is_dir():
        yield from _scan_folder(os.path.realpath(root), "", ())


def _scan_folder(folder: str, prefix: str, above: tuple[str, ...]) -> Iterator[Entry]:
    """``folder`` is a real path; ``above`` holds those of the folders that led to it by links."""
    with os.scandir(folder) as found:
        items = list(found)
    for item in items:
        is_link = item.is_symlink()
        real = os.path.realpath(item.path) if is_link else item.path
        if item.is_dir():
            if not (is_link and (real == folder or real in above)):
                trail = (*above, folder) if is_link or above else ()
                yield from _scan_folder(real, f"{prefix}{item.name}/", trail)
            continue
        try:
            status = item.stat()
        except FileNotFoundError:
            if not is_link:
                continue
            raise _dangling(item.path) from None
        yield _entry(prefix + item.name, status, real if is_link or above else "")


def entry(path: Path) -> Entry:
    """That of one file, under its name."""
    if path.is_symlink() and not path.exists():
        raise _dangling(path)
    return _entry(path.name, path.stat(), os.path.realpath(path) if path.is_symlink() else "")


def _dangling(link: object) -> InputError:
    # Zarr would take it for a chunk that was never written, and read the fill value.
    return InputError(f"{link} is a symbolic link to nothing. Fetch or restore what it points to.")


def _entry(key: str, status: os.stat_result, link: str) -> Entry:
    return Entry(key, status.st_size, str(status.st_mtime_ns), link)


def write_whole(path: Path, content: bytes | memoryview) -> None:
    """Write so that a reader, or a kill, finds all of ``content`` or the file as it was."""
    if path.exists() and not path.is_file():
        path.write_bytes(content)  # a pipe or a device, which a rename would destroy
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            if hasattr(os, "posix_fadvise") and len(content) > _SMALL_BYTES:
                # This starts the disk's work without waiting, so that ``sync`` finds it done.
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def remove(path: Path) -> None:
    """Delete a file, a link or a whole folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def sync(*paths: Path) -> None:
    """Wait until those files, and the names in those folders, would outlast a power cut."""

    def sync_one(path: Path) -> None:
        if os.name != "posix" and path.is_dir():
            return
        descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
                raise
        finally:
            os.close(descriptor)

    def sync_share(share: int) -> None:
        for path in paths[share::_SYNCS_AT_ONCE]:
            sync_one(path)

    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as pool:
        list(pool.map(sync_share, range(min(len(paths), _SYNCS_AT_ONCE))))


def exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step. False if the system cannot: only Linux's local disks can."""
    import ctypes

    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    here, swapping = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
    return rename is not None and rename(here, bytes(first), here, bytes(second), swapping) == 0
