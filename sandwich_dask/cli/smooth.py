"""``sandwich smooth``: one source to one target."""

from typing import Any

import dask.config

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
    with keeping_the_signal(), console.working(), _workers_ignoring_ctrl_c():
        report = smooth_store(**options, progress=console.progress)
    console.result(describe(report), always=report.status == "planned")
    return report


def _workers_ignoring_ctrl_c() -> dask.config.set:
    """Ctrl-C reaches a local cluster's workers too, and each would print a traceback."""
    key = "distributed.worker.preload"
    preload = dask.config.get(key, [])
    ignore = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
    return dask.config.set({key: [*([preload] if isinstance(preload, str) else preload), ignore]})
