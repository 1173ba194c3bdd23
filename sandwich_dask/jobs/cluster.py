"""Where a job's tasks run: threads, a cluster that it starts, or one that it joins."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from multiprocessing import resource_tracker
from typing import Any

import dask.config
import dask.threaded
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from sandwich_dask.engine.runtime.execution import current_client, report, using
from sandwich_dask.errors import InputError, SandwichError, TransientError
from sandwich_dask.jobs.watchdog import watching, without_reconnection_traces, worker_wait
from sandwich_dask.storage.location import Location
from sandwich_dask.storage.redact import redact

_WAITING = "wait for workers"
_STARTING = "start workers"


@dataclass(frozen=True)
class Resources:
    """What the user asked to run on."""

    workers: int | None
    scheduler: str | None
    memory_limit: int | None  # bytes for each worker, or for this process if there are none

    @classmethod
    def parse(cls, workers: Any, scheduler: str | None, memory_limit: Any) -> "Resources":
        if workers is not None and scheduler is not None:
            raise InputError("workers starts a cluster, and scheduler joins one. Give only one.")
        if workers is not None:
            if isinstance(workers, bool) or not hasattr(workers, "__index__") or workers < 1:
                raise InputError(f"workers is {workers!r}. Give a whole number, 1 or more.")
            workers = int(workers)
        elif scheduler is None and current_client() is None:
            # Dask reads DASK_SCHEDULER_ADDRESS into this, and its Kubernetes operator sets that.
            scheduler = dask.config.get("scheduler-address", None)
        return cls(workers, scheduler, None if memory_limit is None else _as_bytes(memory_limit))

    @property
    def is_cluster(self) -> bool:
        return bool(self.workers or self.scheduler or current_client() is not None)

    @property
    def threads(self) -> int:
        """How many tasks share ``memory_limit``; for a cluster not yet joined, the least."""
        return 1 if self.is_cluster else int(dask.config.get("num_workers", None) or CPU_COUNT)


def _as_bytes(memory_limit: Any) -> int:
    try:
        if (limit := parse_bytes(memory_limit)) > 1:
            return int(limit)
    except (AttributeError, IndexError, OverflowError, TypeError, ValueError):
        pass
    raise InputError(f"memory_limit is {memory_limit!r}. Give a size, as in '4GB'.")


@contextmanager
def running_on(resources: Resources) -> Iterator[Any]:
    """The client that `compute` uses inside, or None for threads. Closes what it opened."""
    with ExitStack() as stack:
        if resources.workers:
            client = _start(resources, stack)
        elif resources.scheduler:
            client = _join(resources.scheduler, stack)
        else:
            client = current_client()
        stack.enter_context(using(client))
        if client is not None:
            stack.enter_context(watching(client))
        try:
            yield client
        except KeyboardInterrupt:
            _dismiss_threads()
            raise
        except Exception as error:
            if client is None or not _is_cluster_failure(error):
                raise
            raise TransientError(
                f"The cluster failed ({type(error).__name__}). If its workers ran out of memory, "
                "give them more. Run the same job again to resume."
            ) from error


def _dismiss_threads() -> None:
    """A pool that is interrupted as it starts a thread loses it, and Python then never exits."""
    if threading.current_thread() is threading.main_thread():
        pools = dask.threaded.pools.pop(threading.main_thread(), {})
        default, dask.threaded.default_pool = dask.threaded.default_pool, None
        for pool in filter(None, (default, *pools.values())):
            pool.shutdown(wait=False)


def _start(resources: Resources, stack: ExitStack) -> Any:
    report(_STARTING, 0, 1)
    from distributed import Client, LocalCluster

    def start() -> Any:
        if os.name == "posix":
            # Workers inherit this mask, or Ctrl-C would have each print a traceback. The
            # tracker clears the mask when it starts, so it goes first.
            resource_tracker.ensure_running()
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        cluster = LocalCluster(
            n_workers=resources.workers,
            threads_per_worker=1,
            memory_limit=resources.memory_limit or "auto",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        return stack.enter_context(cluster)

    # In a thread, so that a signal cannot leave a cluster half started, which will not close.
    with ThreadPoolExecutor(1) as pool:
        cluster = pool.submit(start).result()
    client = stack.enter_context(Client(cluster, set_as_default=False))
    report(_STARTING, 1, 1)
    return client


def _join(address: str, stack: ExitStack) -> Any:
    from distributed import Client

    stack.enter_context(without_reconnection_traces())
    try:
        client = stack.enter_context(Client(address, set_as_default=False))
    except (TypeError, ValueError):
        raise InputError(
            f"scheduler is {redact(str(address))!r}. Give an address, as in tcp://host:8786."
        ) from None
    except OSError as error:
        raise TransientError(
            f"No dask scheduler answers at {redact(address)}. Check the address, and that it runs."
        ) from error
    if not client.nthreads():
        report(_WAITING, 0, 1)
        try:
            client.wait_for_workers(1, timeout=worker_wait())
        except (TimeoutError, OSError) as error:
            raise TransientError(
                f"No worker joined {redact(address)} in {worker_wait():g} s. Start some."
            ) from error
        report(_WAITING, 1, 1)
    return client


def _is_cluster_failure(error: Exception) -> bool:
    distributed = sys.modules["distributed"]
    if isinstance(error, SandwichError):
        return False
    lost = (distributed.KilledWorker, CancelledError, OSError)
    return isinstance(error, lost) or type(error).__module__.startswith("distributed")


def worker_limits(client: Any, memory_limit: int | None) -> set[tuple[int, int]]:
    """The bytes and the threads of each kind of worker that has a limit."""
    limits = set()
    for worker in client.scheduler_info(n_workers=-1).get("workers", {}).values():
        if known := [limit for limit in (worker["memory_limit"], memory_limit) if limit]:
            limits.add((min(known), worker["nthreads"]))
    return limits


def require_shared(client: Any, locations: list[Location]) -> None:
    """Refuse at once the local paths that a worker cannot see, on which its tasks would fail."""
    present = [(location.matches() or [location])[0] for location in locations]
    for path in (location.path for location in present if location.local):
        seen = client.run(os.path.exists, path, on_error="ignore")
        if blind := sorted(worker for worker, exists in seen.items() if not exists):
            raise InputError(
                f"The worker {blind[0]} cannot see {path}. "
                "Use a file system that every worker mounts at that path, or object storage."
            )
