"""``sandwich run``: every job in a job file, and one report of them all."""

import json
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from sandwich_dask.cli.console import Console
from sandwich_dask.cli.options import JOB_KEYS
from sandwich_dask.cli.smooth import run_job
from sandwich_dask.cli.status import ExitStatus, explain, overall
from sandwich_dask.errors import InputError
from sandwich_dask.jobs.jobfile import PATH_KEYS, read_job_file, with_overrides

if TYPE_CHECKING:
    from sandwich_dask.storage.location import Location

Job = Mapping[str, Any]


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
    record = _Record(console, date)
    try:
        parsed = read_job_file(job_file, JOB_KEYS, date=date)
    except InputError as error:
        record.save(_report_location(report, storage_options, job_file, []), error)
        raise

    jobs = [with_overrides(job, flags) for job in parsed.jobs]
    storage_options = parsed.storage_options | storage_options
    console.hide(storage_options)
    location = _report_location(report or parsed.report, storage_options, job_file, jobs)
    try:
        for number, job in enumerate(jobs, 1):
            console.note(f"job {number} of {len(jobs)}: {job['source']}")
            record.run(job, f"job {number}: ")
    except KeyboardInterrupt as stop:
        record.save(location, stop)
        raise
    record.save(location)

    failed = [str(number) for number, status in enumerate(record.statuses, 1) if status]
    if len(jobs) > 1:
        tally = f"{len(jobs) - len(failed)} of {len(jobs)} jobs succeeded"
        console.result(f"{tally}; failed: job {', '.join(failed)}" if failed else tally)
    return overall(record.statuses)


class _Record:
    """The outcome of each job so far."""

    def __init__(self, console: Console, date: datetime) -> None:
        self.statuses: list[ExitStatus] = []
        self._reports: list[dict[str, Any]] = []
        self._console = console
        self._date = date

    def run(self, job: Job, subject: str) -> None:
        started, clock = datetime.now(UTC), time.monotonic()
        try:
            self._reports.append(run_job(self._console, **job).as_dict())
            self.statuses.append(ExitStatus.DONE)
        except (Exception, KeyboardInterrupt) as error:
            from sandwich_dask.jobs.report import Report

            failed = Report(
                status="failed",
                source=self._console.clean(job["source"]),
                target=self._console.clean(job["target"]),
                started=started.isoformat(timespec="seconds"),
                seconds={"total": time.monotonic() - clock},
                error=self._describe(error),
            )
            self._reports.append(failed.as_dict())
            if isinstance(error, KeyboardInterrupt):
                raise
            self.statuses.append(self._console.failure(error, subject))

    def save(self, location: "Location | None", error: BaseException | None = None) -> None:
        """Write the run's report. ``error`` is what ended the run early."""
        if location is None:
            return
        from sandwich_dask.jobs.report import REPORT_VERSION

        content = {
            "report_version": REPORT_VERSION,
            "date": self._date.isoformat(timespec="seconds"),
            "exit_status": explain(error)[0] if error else overall(self.statuses),
            "error": self._describe(error) if error else None,
            "jobs": self._reports,
        }
        location.write_bytes(f"{json.dumps(content, indent=2)}\n".encode())

    def _describe(self, error: BaseException) -> dict[str, Any]:
        status, message = explain(error)
        return {
            "type": type(error).__name__,
            "message": self._console.clean(message),
            "retry": status >= ExitStatus.RETRY,
        }


def _report_location(
    report: str | None, storage_options: Mapping[str, Any], job_file: str, jobs: Sequence[Job]
) -> "Location | None":
    """Where the run's report goes, once it is known to overwrite nothing that the jobs use."""
    if report is None:
        return None
    from sandwich_dask.storage.location import Location

    location = Location.parse(report, storage_options)
    for path in [job_file, *(job[key] for job in jobs for key in PATH_KEYS if key in job)]:
        try:
            other = Location.parse(path, storage_options)
        except InputError:
            continue  # that job will fail by itself, and must not stop the rest
        if other.contains(location):
            raise InputError(f"The report would be written over or into {other}. Put it elsewhere.")
    return location
