"""Progress bars. Only a terminal pays for importing rich."""

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    SpinnerColumn,
    TaskID,
    TaskProgressColumn,
    TextColumn,
    TimeRemainingColumn,
)


class Bars:
    """A bar for each pass, and a spinner for the work before and between them."""

    def __init__(self, console: Console) -> None:
        self._progress = Progress(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(elapsed_when_finished=True),
            console=console,
            redirect_stdout=False,
        )
        self._tasks: dict[str, TaskID] = {}
        self._waiting = self._progress.add_task("working", total=None)
        self._progress.start()

    @classmethod
    def start(cls) -> "Bars | None":
        """Running bars, or None on a terminal that cannot redraw."""
        console = Console(stderr=True)
        return cls(console) if console.is_interactive else None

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
