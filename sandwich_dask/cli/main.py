"""The ``sandwich`` command."""

import gc
import importlib
import sys
from collections.abc import Callable, Sequence

from sandwich_dask.cli.allocator import reuse_memory
from sandwich_dask.cli.console import Console
from sandwich_dask.cli.parser import parse
from sandwich_dask.cli.status import ExitStatus
from sandwich_dask.cli.stopping import stop_on_signals


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status. Call it from the main thread."""
    console = Console()
    try:
        with stop_on_signals():
            command = parse(sys.argv[1:] if arguments is None else arguments)
            console.quiet, console.tracebacks = command.quiet, command.traceback
            return int(_load(command.name)(console, **command.options))
    except (Exception, KeyboardInterrupt) as error:
        return int(console.failure(error))


def _load(name: str) -> Callable[..., ExitStatus]:
    """The function of that name in the module of that name, which imports the slow libraries."""
    module = f"sandwich_dask.cli.commands.{name}"
    if module not in sys.modules:
        reuse_memory()
        # Imports make many objects and little garbage, so collecting among them only wastes time.
        gc.disable()
        try:
            importlib.import_module(module)
        finally:
            gc.freeze()
            gc.enable()
    function: Callable[..., ExitStatus] = getattr(sys.modules[module], name)
    return function
