"""Progress bars, in a terminal or a notebook. Only those who ask pay for importing rich."""

import html
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sandwich_dask.engine.runtime.execution import Progress
from sandwich_dask.errors import InputError

_SECONDS_BETWEEN_DRAWS = 0.2


@contextmanager
def listening(progress: Any) -> Iterator[Progress | None]:
    """The callback that the option ``progress`` stands for, with any bars drawn until the end."""
    if progress is None or progress is False or callable(progress):
        yield progress or None
        return
    if progress is not True:
        raise InputError(
            f"progress is {progress!r}. Give True, or a function of (label, done, total)."
        )
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    bars = NotebookBars() if hasattr(shell, "kernel") else Bars()
    try:
        yield bars.update
    finally:
        bars.stop()


class Bars:
    """On standard error: a bar for each pass, and a spinner for the work between them."""

    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        self._progress = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            console=Console(stderr=True),
            redirect_stdout=False,
        )
        self._tasks: dict[str, progress.TaskID] = {}
        self._waiting = self._progress.add_task("working", total=None)
        self._progress.start()

    @classmethod
    def if_redrawable(cls) -> "Bars | None":
        from rich.console import Console

        return cls() if Console(stderr=True).is_interactive else None

    def update(self, label: str, done: int, total: int) -> None:
        if label not in self._tasks:
            self._tasks[label] = self._progress.add_task(label, total=total)
            # Added anew, so that it stays below the bars.
            self._progress.remove_task(self._waiting)
            self._waiting = self._progress.add_task("working", total=None, visible=False)
        self._progress.update(self._tasks[label], completed=done, total=total)
        self._progress.update(self._waiting, visible=done >= total)

    def print(self, text: str) -> None:
        self._progress.console.out(text, highlight=False)

    def stop(self) -> None:
        self._progress.update(self._waiting, visible=False)
        self._progress.stop()


class NotebookBars:
    """Plain HTML in one output that is updated. Rich would need ipywidgets there."""

    def __init__(self) -> None:
        self._steps: dict[str, tuple[int, int]] = {}
        self._drawn = 0.0
        self._output = sys.modules["IPython"].display.display(self, display_id=True)

    def update(self, label: str, done: int, total: int) -> None:
        self._steps[label] = done, total
        if time.monotonic() - self._drawn >= _SECONDS_BETWEEN_DRAWS:
            self.stop()

    def stop(self) -> None:
        self._drawn = time.monotonic()
        self._output.update(self)

    def __repr__(self) -> str:
        return "\n".join(f"{label}: {done}/{total}" for label, (done, total) in self._steps.items())

    def _repr_html_(self) -> str:
        return "".join(
            f'<div><progress value="{done}" max="{total}"></progress> {html.escape(label)}</div>'
            for label, (done, total) in self._steps.items()
        )
