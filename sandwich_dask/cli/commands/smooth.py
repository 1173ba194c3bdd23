"""``sandwich smooth``: one source to one target."""

from typing import Any

from sandwich_dask.cli.console import Console
from sandwich_dask.cli.status import ExitStatus
from sandwich_dask.cli.stopping import keeping_the_signal
from sandwich_dask.cli.summary import describe
from sandwich_dask.jobs.api import smooth_store
from sandwich_dask.jobs.report import Report


def smooth(console: Console, **options: Any) -> ExitStatus:
    run_job(console, **options)
    return ExitStatus.DONE


def run_job(console: Console, **options: Any) -> Report:
    """Call `smooth_store` with progress, and print what it did."""
    console.hide(options.get("storage_options", {}))
    with keeping_the_signal(), console.working():
        report = smooth_store(**options, progress=console.progress)
    console.result(describe(report), always=report.status == "planned")
    return report
