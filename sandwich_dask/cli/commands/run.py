"""``sandwich run``: every job in a job file."""

from datetime import UTC, datetime
from typing import Any

from sandwich_dask.cli.commands.run_report import RunReport, locate
from sandwich_dask.cli.commands.smooth import run_job
from sandwich_dask.cli.console import Console
from sandwich_dask.cli.status import ExitStatus, overall
from sandwich_dask.errors import InputError
from sandwich_dask.jobs.jobfile import read_job_file, with_overrides


def run(
    console: Console,
    job_file: str,
    date: datetime | None = None,
    report: str | None = None,
    **flags: Any,
) -> ExitStatus:
    """Run each job in turn. A failed job does not stop the rest, but a signal does."""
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
    failed: dict[int, ExitStatus] = {}
    try:
        for number, job in enumerate(jobs, 1):
            console.note(f"job {number} of {len(jobs)}: {locate(job).get('source', '?')}")
            try:
                with record.noting_failure(job):
                    record.reports.append(run_job(console, **job))
            except Exception as error:
                failed[number] = console.failure(error, f"job {number}: ")
    except KeyboardInterrupt as stop:
        record.abort(stop)
        raise

    if len(jobs) > 1:
        tally = f"{len(jobs) - len(failed)} of {len(jobs)} jobs succeeded"
        console.result(f"{tally}; failed: job {', '.join(map(str, failed))}" if failed else tally)
    status = overall(failed.values())
    record.write(status)
    return status
