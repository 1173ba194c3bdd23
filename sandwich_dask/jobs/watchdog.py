"""Ending a job whose cluster has no workers left, where dask would wait for ever."""

import asyncio
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask.config
from dask.utils import parse_timedelta

from sandwich_dask.errors import InputError, TransientError

WORKER_WAIT_SECONDS = 900
_LONGEST_POLL = 5.0


def worker_wait() -> float:
    """How long a job goes on without a worker, at its start or later, in seconds."""
    given = dask.config.get("sandwich.worker-wait", WORKER_WAIT_SECONDS)
    with suppress(IndexError, KeyError, TypeError, ValueError):
        if (seconds := float(parse_timedelta(given))) > 0:
            return seconds
    raise InputError(f"sandwich.worker-wait is {given!r}. Give a time, as in 900 or '15m'.")


@contextmanager
def watching(client: Any) -> Iterator[None]:
    """Cancel what is submitted inside, and raise, once no worker has run for `worker_wait`."""
    wait, theirs = worker_wait(), set(client.futures.copy())
    poll = min(_LONGEST_POLL, wait / 10)
    ended, deserted = threading.Event(), threading.Event()

    def cancel() -> None:
        # Here alone: a scheduler that is asked to cancel may drop the whole client.
        for key in client.futures.keys() - theirs:
            client.futures[key].cancel()

    def watch() -> None:
        last_seen = time.monotonic()
        while not ended.wait(poll):
            with suppress(Exception):  # a scheduler that does not answer has no workers either
                if not deserted.is_set() and _has_worker(client, max(poll, min(wait, 30))):
                    last_seen = time.monotonic()
            if time.monotonic() - last_seen > wait and not ended.is_set():
                deserted.set()
                with suppress(Exception):
                    client.loop.add_callback(cancel)

    threading.Thread(target=watch, name="sandwich-watchdog", daemon=True).start()
    try:
        yield
    except Exception as error:
        if not deserted.is_set():
            raise
        raise TransientError(
            f"The cluster has had no running worker for {wait:g} s. Check its scheduler, start "
            "workers (with more memory, if they ran out), and run the same job again to resume."
        ) from error
    finally:
        ended.set()


@contextmanager
def without_reconnection_traces() -> Iterator[None]:
    """A client that closes while it seeks its scheduler logs a long traceback of that."""

    def is_news(record: logging.LogRecord) -> bool:
        return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))

    logger = logging.getLogger("distributed.client")
    logger.addFilter(is_news)
    try:
        yield
    finally:
        logger.removeFilter(is_news)


def _has_worker(client: Any, timeout: float) -> bool:
    """A worker that has paused for lack of memory does not count."""
    cluster = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=timeout)
    return any(worker["status"] == "running" for worker in cluster["workers"].values())
