"""Turn Ctrl-C and SIGTERM into one exception, so that a job unwinds through its ``finally``."""

import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# `timeout` and other wrappers send one request twice: to the process, and to its group.
_ECHO_SECONDS = 2.0


class Stopped(KeyboardInterrupt):
    """The user or a scheduler asked the command to stop."""

    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.number = number


class _Listener:
    def __init__(self) -> None:
        self.number: int | None = None
        self._since = 0.0

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.number is None:
            self.number, self._since = number, time.monotonic()
            raise Stopped(number)
        if time.monotonic() - self._since > _ECHO_SECONDS:
            # A job survives being killed, so an impatient second request need not wait.
            os._exit(128 + number)


@contextmanager
def stop_on_signals() -> Iterator[None]:
    """Raise `Stopped` in the main thread at the first signal, and exit at once at a later one."""
    listener = _Listener()
    previous = {n: signal.signal(n, listener) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        with keeping_the_signal():
            yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def keeping_the_signal() -> Iterator[None]:
    """End in `Stopped` if a signal came, even if the code inside made another error of it.

    An interrupted import of a C extension does so, and a failed clean-up may.
    """
    try:
        yield
    except Exception as error:
        listener = signal.getsignal(signal.SIGTERM)
        if isinstance(listener, _Listener) and listener.number is not None:
            raise Stopped(listener.number) from error
        raise
