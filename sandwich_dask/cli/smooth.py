"""``sandwich smooth``: one source to one target."""

from typing import Any

import dask.config
import dask.threaded

from sandwich_dask.cli.console import Console
from sandwich_dask.cli.status import ExitStatus
from sandwich_dask.cli.stopping import keeping_the_signal
from sandwich_dask.cli.summary import describe
from sandwich_dask.jobs.report import Report
from sandwich_dask.jobs.store import smooth_store


def smooth(console: Console, **options: Any) -> ExitStatus:
    run_job(console, **options)
    return ExitStatus.DONE


def run_job(console: Console, **options: Any) -> Report:
    """Call `smooth_store` with progress, and print what it did."""
    console.hide(options.get("storage_options", {}))
    with keeping_the_signal(), console.working(), dask.config.set(_dask_settings()):
        report = smooth_store(**options, progress=console.progress)
    console.result(describe(report), always=report.status == "planned")
    return report


def _dask_settings() -> dict[str, Any]:
    preload = dask.config.get("distributed.worker.preload", [])
    return {
        # Left to guess, or given a name, dask imports `distributed`, which is slow. A client that
        # the job opens takes over from this.
        "scheduler": dask.config.get("scheduler", None) or dask.threaded.get,
        # Ctrl-C reaches the workers that the job starts too, and each would print a traceback.
        # The job shuts them down itself.
        "distributed.worker.preload": [
            *([preload] if isinstance(preload, str) else preload),
            "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)",
        ],
    }
