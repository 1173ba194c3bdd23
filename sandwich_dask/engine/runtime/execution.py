"""Running graphs on threads or on the current cluster, with progress."""

import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, TypeAlias

import dask
import dask.array as da
import dask.threaded
from dask.base import get_scheduler, unpack_collections
from dask.callbacks import Callback

from sandwich_dask.engine.runtime.blas import one_blas_thread
from sandwich_dask.errors import ignoring, scoped

Progress: TypeAlias = Callable[[str, int, int], None]

_progress: ContextVar[Progress | None] = ContextVar("progress", default=None)
_client: ContextVar[Any] = ContextVar("client", default=None)


def reporting(progress: Progress | None) -> AbstractContextManager[None]:
    """Send ``(label, done, total)`` of each labelled computation inside to ``progress``."""
    return scoped(_progress, progress)


def using(client: Any) -> AbstractContextManager[None]:
    """Compute on ``client`` inside, though it is not dask's default, which all threads share."""
    return scoped(_client, client)


def report(label: str | None, done: int, total: int) -> None:
    """Tell whoever is listening how far the step called ``label`` has come."""
    if label and (progress := _progress.get()):
        progress(label, done, total)


def current_client() -> Any:
    """The ``distributed`` client that `compute` would use, or None."""
    if _client.get() is not None or "distributed" not in sys.modules:
        return _client.get()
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
        with one_blas_thread():
            return tuple(dask.persist(*collections, **_locally(label)))

    from distributed import as_completed, futures_of

    lazy, repack = unpack_collections(*collections, *milestones)
    # A long axis's matrices are large, and are sent once. Scattering them instead would lose
    # them with a worker.
    with ignoring(UserWarning, "Sending large graph"):
        held = repack(client.persist(lazy) if lazy else [])
    futures = futures_of(held)
    report(label, 0, len(futures))
    for done, future in enumerate(as_completed(futures, loop=client.loop), 1):
        if future.status in ("error", "cancelled"):
            future.result()
        report(label, done, len(futures))
    return tuple(held[: len(collections)])


def compute(*collections: Any, label: str | None = None) -> tuple[Any, ...]:
    """Compute now, and bring the results here."""
    if (client := current_client()) is not None:
        return tuple(dask.compute(*hold(*collections, label=label), scheduler=client))
    with one_blas_thread():
        return tuple(dask.compute(*collections, **_locally(label)))


def _locally(label: str | None) -> dict[str, Any]:
    """Arguments for one computation. Dask's own settings would reach other threads' too."""
    arguments: dict[str, Any] = {}
    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        # Or dask imports distributed to look for a client, which slows a short job.
        arguments["scheduler"] = dask.threaded.get

    def count(state: dict[str, Any]) -> None:
        done, *left = (len(state[part]) for part in ("finished", "ready", "waiting", "running"))
        report(label, done, done + sum(left))

    if label and _progress.get():
        ours = None, lambda _, state: count(state), None, lambda *task: count(task[3]), None
        arguments["callbacks"] = [*Callback.active, ours]
    return arguments
