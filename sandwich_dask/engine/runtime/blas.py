"""One BLAS thread for each task. More would fight dask's threads, at twice the time or worse."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _SharedLimit:
    """Limits a pool that the process shares, from the first task's entry to the last one's exit.

    Only the thread that set such a limit can lift it, so a thread of its own does both.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                limited, self._done = threading.Event(), threading.Event()
                self._holder = threading.Thread(
                    target=_hold, args=(_blas(), limited, self._done), daemon=True
                )
                self._holder.start()
                limited.wait()
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._done.set()
                self._holder.join()


def _hold(blas: Any, limited: threading.Event, done: threading.Event) -> None:
    try:
        with blas.limit(limits=1):
            limited.set()
            done.wait()
    finally:
        limited.set()


_shared = _SharedLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Any number of threads may be inside. The last to leave puts the limit back as it was."""
    # The second limit is for builds, such as OpenMP's, where each thread has its own.
    with _shared, _blas().limit(limits=1):
        yield
