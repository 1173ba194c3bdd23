"""All that the command prints: results on standard output, and the rest on standard error."""

import io
import logging
import math
import re
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, TextIO

from sandwich_dask.cli.status import ExitStatus, explain
from sandwich_dask.errors import SandwichWarning
from sandwich_dask.storage.redact import redact

if TYPE_CHECKING:
    from sandwich_dask.engine.runtime.bars import Bars

_SECONDS_BETWEEN_LINES = 10.0
# A name in a file could otherwise move the cursor or retitle the window.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class Console:
    """Bars on a terminal and timestamped lines elsewhere. No secret passes through it."""

    def __init__(self) -> None:
        self.quiet = False
        self.tracebacks = False
        self._terminal = sys.stderr.isatty()
        self._secrets: list[Mapping[str, Any]] = []
        self._bars: Bars | None = None
        self._logged: dict[str, tuple[float, bool]] = {}
        self._lock = threading.RLock()
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")

    def hide(self, storage_options: Mapping[str, Any]) -> None:
        """Mask these options' secrets from now on."""
        if storage_options not in self._secrets:
            self._secrets.append(storage_options)

    def clean(self, text: str) -> str:
        text = redact(text)
        for options in self._secrets:
            text = redact(text, options)
        return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)

    def result(self, text: str, *, always: bool = False) -> None:
        if always or not self.quiet:
            _write(sys.stdout, self.clean(text))

    def note(self, text: str) -> None:
        if not self.quiet:
            self._log(text)

    def warning(self, text: object) -> None:
        self._log(f"warning: {_one_line(str(text))}")

    def failure(self, error: BaseException, subject: str = "") -> ExitStatus:
        """Tell of ``error`` in one line, and return its status."""
        status, message = explain(error)
        if self.tracebacks:
            self._log("".join(traceback.format_exception(error)).rstrip())
        self._log(f"error: {subject}{_one_line(message)}")
        return status

    def progress(self, label: str, done: int, total: int) -> None:
        with self._lock:
            if self._bars:
                self._bars.update(self.clean(label), done, total)
                return
            now = time.monotonic()
            # A solver may run hundreds of short passes under one label, so the end of a pass is
            # logged only if its start or its middle was.
            then, is_open = self._logged.get(label, (-math.inf, False))
            if (done == total and is_open) or now - then >= _SECONDS_BETWEEN_LINES:
                self._logged[label] = now, done < total
                self.note(f"{label}: {done}/{total}")

    @contextmanager
    def working(self) -> Iterator[None]:
        """Show one job's progress, and the warnings that it raises, as plain lines."""
        self._logged.clear()
        if self._terminal and not self.quiet:
            from sandwich_dask.engine.runtime.bars import Bars

            self._bars = Bars.if_redrawable()
        handler = _WarningHandler(self)
        logging.root.addHandler(handler)
        try:
            with warnings.catch_warnings():
                # Each job of a run gets its own warnings, even in the same words.
                warnings.simplefilter("default", SandwichWarning)
                warnings.showwarning = lambda message, *_, **__: self.warning(message)
                yield
        finally:
            logging.root.removeHandler(handler)
            with self._lock:
                if self._bars:
                    self._bars.stop()
                self._bars = None

    def _log(self, text: str) -> None:
        stamp = "" if self._terminal else f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} "
        with self._lock:
            if self._bars:
                self._bars.print(self.clean(text))
            else:
                _write(sys.stderr, stamp + self.clean(text))


class _WarningHandler(logging.Handler):
    """Other libraries' log records, which would otherwise print tracebacks and whole URLs."""

    def __init__(self, console: Console) -> None:
        super().__init__(logging.WARNING)
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        self._console.warning(f"{record.name}: {record.getMessage()}")


def _one_line(text: str) -> str:
    return re.sub(r"\s*\n\s*", " ", text.strip())


def _write(stream: TextIO, text: str) -> None:
    # A reader that left, as `head` does, must not fail the job.
    with suppress(BrokenPipeError):
        print(text, file=stream, flush=True)
