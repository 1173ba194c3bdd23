"""The errors and warnings that the package raises on purpose."""

import re
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import SimpleNamespace
from typing import Any, TypeVar

_T = TypeVar("_T")


class SandwichError(Exception):
    """Base of every error whose message is meant for the user."""


class InputError(SandwichError, ValueError):
    """A mistake in the arguments or the data, which a retry cannot mend."""


class TransientError(SandwichError, OSError):
    """A failure of storage or of the cluster, which a retry may mend."""


class SandwichWarning(UserWarning):
    """Base of every warning: the result stands, but deserves a look."""


class KnotsWarning(SandwichWarning):
    """The knots, and not ``lam``, limit the fit."""


class UndersmoothingWarning(SandwichWarning):
    """The result is almost the same as the input, as no noise was found to remove."""


class ConvergenceWarning(SandwichWarning):
    """An iterative solver stopped short of its tolerance."""


class MemoryWarning(SandwichWarning):
    """The input's chunks need a great deal of memory."""


listener: ContextVar[Callable[[Warning], None] | None] = ContextVar("listener", default=None)


@contextmanager
def scoped(variable: ContextVar[_T], value: _T) -> Iterator[None]:
    """Give ``variable`` this value inside the block, for this thread alone."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def warn(message: str, category: type[SandwichWarning] = SandwichWarning) -> None:
    """Warn at the user's own line, and tell the ``listener`` whatever the user's filters say."""
    if listen := listener.get():
        listen(category(message))
    stack = traceback.walk_stack(sys._getframe())
    ours = [frame.f_globals.get("__name__", "").startswith("sandwich_dask.") for frame, _ in stack]
    warnings.warn(message, category, stacklevel=len(ours) - ours[::-1].index(True) + 1)


@contextmanager
def ignoring(category: type[Warning] = Warning, message: str = "") -> Iterator[None]:
    """Ignore another library's warnings. Unlike ``catch_warnings``, it spares other threads'."""
    inside = ContextVar("ignoring", default=False)
    regex = SimpleNamespace(pattern=message, match=lambda s: inside.get() and re.match(message, s))
    entry = ("ignore", regex, category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        with scoped(inside, True):
            yield
    finally:
        with suppress(ValueError):  # the host reset its filters meanwhile
            filters.remove(entry)
