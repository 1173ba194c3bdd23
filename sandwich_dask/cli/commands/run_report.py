"""One JSON report of all the jobs of a run."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any

from sandwich_dask.cli.status import ExitStatus, explain
from sandwich_dask.errors import InputError, SandwichError
from sandwich_dask.jobs.jobfile import PATH_KEYS
from sandwich_dask.jobs.paths import require_apart
from sandwich_dask.jobs.report import REPORT_VERSION, Recorder, Report
from sandwich_dask.models.inputs.options import printable
from sandwich_dask.storage.location import Location
from sandwich_dask.storage.redact import redact


class RunReport:
    """Making one checks that ``path`` overwrites nothing that the run uses. None writes nothing."""

    def __init__(
        self,
        path: str | None,
        storage_options: Mapping[str, Any],
        job_file: str | None,
        jobs: Sequence[Mapping[str, Any]],
        date: datetime,
    ) -> None:
        self._date = date
        self.reports: list[Report] = []
        self._location = None if path is None else Location.parse(path, storage_options)
        if self._location:
            used = {"job file": Location.parse(job_file)} if job_file else {}
            for number, job in enumerate(jobs, 1):
                used |= {f"{key} of job {number},": place for key, place in locate(job).items()}
            require_apart(used, {"report": self._location})

    @contextmanager
    def noting_failure(self, job: Mapping[str, Any]) -> Iterator[None]:
        """Add a report of ``job`` if the block raises, since the job then returns none."""
        recorder = Recorder()
        try:
            yield
        except BaseException as error:
            settings = {k: v for k, v in job.items() if k not in (*PATH_KEYS, "storage_options")}
            paths = {key: str(place) for key, place in locate(job).items()}
            recorder.set(source=paths.pop("source", ""), target=paths.pop("target", ""))
            recorder.set(settings=printable(settings | paths))
            self.reports.append(recorder.fail(error, job.get("storage_options")))
            raise

    def abort(self, error: BaseException) -> None:
        """Write the report of a run that ``error`` ended early."""
        status, message = explain(error)
        with suppress(SandwichError):  # that error is the one to tell
            self.write(status, redact(message))

    def write(self, status: ExitStatus, error: str | None = None) -> None:
        if self._location:
            content = {
                "report_version": REPORT_VERSION,
                "date": self._date.isoformat(timespec="seconds"),
                "exit_status": status,
                "error": error,
                "jobs": [report.as_dict() for report in self.reports],
            }
            self._location.write_bytes(f"{json.dumps(content, indent=2)}\n".encode())


def locate(job: Mapping[str, Any]) -> dict[str, Location]:
    """The job's paths, safe to print. A malformed one is left out: the job will tell of it."""
    locations = {}
    for key in filter(job.__contains__, PATH_KEYS):
        with suppress(InputError):
            locations[key] = Location.parse(job[key], job.get("storage_options"))
    return locations
