"""Exit statuses, and the one that each kind of failure gets."""

import signal
from collections.abc import Iterable
from enum import IntEnum

from sandwich_dask.errors import InputError, SandwichError


class ExitStatus(IntEnum):
    """Schedulers act on these numbers, so they never change."""

    DONE = 0
    UNEXPECTED = 1
    MISTAKE = 2
    RETRY = 75  # EX_TEMPFAIL of sysexits.h
    INTERRUPTED = 128 + signal.SIGINT
    TERMINATED = 128 + signal.SIGTERM


def explain(error: BaseException) -> tuple[ExitStatus, str]:
    """The status for ``error``, and what to tell the user."""
    if isinstance(error, KeyboardInterrupt):
        number = getattr(error, "number", signal.SIGINT)
        name = signal.Signals(number).name
        return ExitStatus(128 + number), f"stopped by {name}. Run the same command to resume."
    if isinstance(error, InputError):
        return ExitStatus.MISTAKE, str(error)
    if isinstance(error, OSError):
        return ExitStatus.RETRY, str(error)
    if isinstance(error, SandwichError):
        return ExitStatus.UNEXPECTED, str(error)
    if isinstance(error, MemoryError):
        return ExitStatus.UNEXPECTED, "out of memory. Give --memory-limit, or fewer --knots."
    first_line = str(error).partition("\n")[0].rstrip(".")
    return (
        ExitStatus.UNEXPECTED,
        f"unexpected {type(error).__name__}: {first_line}. Add --traceback to see where it arose.",
    )


def overall(statuses: Iterable[ExitStatus]) -> ExitStatus:
    """One status for several jobs. A retry wins, as it costs the finished jobs nothing."""
    seen = set(statuses)
    ranked = (ExitStatus.RETRY, ExitStatus.UNEXPECTED, ExitStatus.MISTAKE)
    return next((status for status in ranked if status in seen), ExitStatus.DONE)
