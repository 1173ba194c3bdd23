"""The ``sandwich`` command."""

import sys
from collections.abc import Callable, Sequence

from sandwich_dask.cli.console import Console
from sandwich_dask.cli.demo import demo
from sandwich_dask.cli.parser import parse
from sandwich_dask.cli.run import run
from sandwich_dask.cli.smooth import smooth
from sandwich_dask.cli.status import ExitStatus
from sandwich_dask.cli.stopping import stop_on_signals

_COMMANDS: dict[str, Callable[..., ExitStatus]] = {"smooth": smooth, "run": run, "demo": demo}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status. Call it from the main thread."""
    console = Console()
    try:
        with stop_on_signals():
            command = parse(sys.argv[1:] if arguments is None else arguments)
            console.quiet, console.tracebacks = command.quiet, command.traceback
            return int(_COMMANDS[command.name](console, **command.options))
    except (Exception, KeyboardInterrupt) as error:
        return int(console.failure(error))
