"""``sandwich run``: every job in a job file."""

from datetime import UTC, datetime
from typing import Any

from sandwich_dask.cli.commands.run_report import RunReport
from sandwich_dask.cli.commands.smooth import run_all
from sandwich_dask.cli.console import Console
from sandwich_dask.cli.status import ExitStatus
from sandwich_dask.errors import InputError
from sandwich_dask.jobs.jobfile import read_job_file, with_overrides


def run(
    console: Console,
    job_file: str,
    date: datetime | None = None,
    report: str | None = None,
    **flags: Any,
) -> ExitStatus:
    date = date or datetime.now(UTC)
    storage_options = flags.get("storage_options", {})
    console.hide(storage_options)
    try:
        parsed = read_job_file(job_file, date=date)
    except InputError as error:
        RunReport(report, storage_options, job_file, [], date).abort(error)
        raise

    jobs = [with_overrides(job, flags) for job in parsed.jobs]
    storage_options = parsed.storage_options | storage_options
    console.hide(storage_options)
    record = RunReport(report or parsed.report, storage_options, job_file, jobs, date)
    return run_all(console, jobs, record)
