"""Keeping blocks on local disk, since dask's threads cannot spill as a cluster's workers do."""

import mmap
import tempfile
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeAlias

import dask
import numpy as np

from sandwich_dask.engine.runtime.execution import current_client
from sandwich_dask.errors import TransientError
from sandwich_dask.maths.linalg.band import AnyArray

# What a task does with a block that must wait: ``np.asarray`` of the result gives it back.
Keep: TypeAlias = Callable[[AnyArray], Any]

_FILE_BYTES = 2**30


class _File:
    """Nameless, so the system reclaims it when its last block goes, even after a kill."""

    def __init__(self, folder: str | None) -> None:
        self.handle = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self.size = 0
        weakref.finalize(self, self.handle.close)


class Spilled:
    """A block on disk. It pickles as the plain array."""

    def __init__(self, file: _File, offset: int, block: AnyArray) -> None:
        self._file, self._offset = file, offset
        self._shape, self._dtype, self._bytes = block.shape, block.dtype, block.nbytes

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> AnyArray:
        mapped = mmap.mmap(
            self._file.handle.fileno(), self._bytes, offset=self._offset, access=mmap.ACCESS_READ
        )
        block = np.frombuffer(mapped, self._dtype).reshape(self._shape)
        return np.array(block, dtype=dtype, copy=copy)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (np.array(self),)


class Scratch:
    """A ``Keep`` that writes under dask's ``temporary-directory``."""

    def __init__(self) -> None:
        self._folder = dask.config.get("temporary-directory", None)
        self._lock = threading.Lock()
        self._current: Callable[[], _File | None] = lambda: None

    def __call__(self, block: AnyArray) -> Spilled:
        data = np.ascontiguousarray(block).data.cast("B")
        try:
            with self._lock:
                file = self._current()
                if file is None or file.size >= _FILE_BYTES:
                    file = _File(self._folder)
                    self._current = weakref.ref(file)
                offset = file.handle.seek(file.size + -file.size % mmap.ALLOCATIONGRANULARITY)
                file.size = offset + len(data)
                while data:
                    data = data[file.handle.write(data) :]
        except OSError as error:
            raise TransientError(
                f"The core could not be kept in {self._folder or tempfile.gettempdir()}: "
                f"{error.strerror}. Set DASK_TEMPORARY_DIRECTORY to a folder with more room, "
                "or give fewer knots."
            ) from error
        return Spilled(file, offset, block)

    def __reduce__(self) -> tuple[Any, ...]:
        return Scratch, ()


def keeper(spill: bool) -> Keep:
    """Keep blocks on disk if ``spill``, unless a cluster's workers will see to that."""
    return Scratch() if spill and current_client() is None else np.asarray
