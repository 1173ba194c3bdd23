"""Running graphs on threads or on the current cluster, with progress."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

import dask
import dask.array as da
from dask.base import get_scheduler
from dask.callbacks import Callback

from sandwich_dask.engine.runtime.blas import one_blas_thread

Progress: TypeAlias = Callable[[str, int, int], None]

_progress: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def reporting(progress: Progress | None) -> Iterator[None]:
    """Send ``(label, done, total)`` of each labelled computation inside to ``progress``."""
    token = _progress.set(progress)
    try:
        yield
    finally:
        _progress.reset(token)


def report(label: str | None, done: int, total: int) -> None:
    """Tell whoever is listening how far the step called ``label`` has come."""
    if label and (progress := _progress.get()):
        progress(label, done, total)


def current_client() -> Any:
    """The ``distributed`` client that dask would compute on, or None."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def hold(
    *collections: Any, label: str | None = None, milestones: Sequence[da.Array] = ()
) -> tuple[Any, ...]:
    """Compute now, and leave the results where they were made.

    A cluster reports only on results, so ``milestones``, small arrays that are finished along
    the way, stand for its progress.
    """
    client = current_client()
    if client is None:
        with one_blas_thread(), _counting(label):
            return tuple(dask.persist(*collections))

    from distributed import as_completed, futures_of

    with warnings.catch_warnings():
        # A long axis's matrices are large, and are sent once. Scattering them instead would
        # lose them with a worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        held = dask.persist(*collections, *milestones)
    futures = futures_of(held)
    report(label, 0, len(futures))
    for done, future in enumerate(as_completed(futures), 1):
        if future.status in ("error", "cancelled"):
            future.result()
        report(label, done, len(futures))
    return tuple(held[: len(collections)])


def compute(*collections: Any, label: str | None = None) -> tuple[Any, ...]:
    """Compute now, and bring the results here."""
    if current_client() is not None:
        return tuple(dask.compute(*hold(*collections, label=label)))
    with one_blas_thread(), _counting(label):
        return tuple(dask.compute(*collections))


@contextmanager
def _counting(label: str | None) -> Iterator[None]:
    if label is None or _progress.get() is None:
        yield
        return
    done = total = 0

    def start(graph: Any, state: dict[str, Any]) -> None:
        nonlocal total
        total = len(state["ready"]) + len(state["waiting"])
        report(label, 0, total)

    def finish_task(*_: Any) -> None:
        nonlocal done
        done += 1
        report(label, done, total)

    with Callback(start_state=start, posttask=finish_task):
        yield
