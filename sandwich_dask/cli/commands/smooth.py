"""``sandwich smooth``: one source to one target, or each of many to its own."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import partial
from typing import Any, TypeVar

from sandwich_dask.cli.commands.run_report import RunReport, locate
from sandwich_dask.cli.console import Console
from sandwich_dask.cli.status import ExitStatus, overall
from sandwich_dask.cli.stopping import keeping_the_signal
from sandwich_dask.cli.summary import describe
from sandwich_dask.errors import InputError
from sandwich_dask.jobs.api import smooth_store
from sandwich_dask.jobs.batch import expand
from sandwich_dask.jobs.cluster import Resources, running_on
from sandwich_dask.jobs.report import Report

_T = TypeVar("_T")


def smooth(console: Console, **options: Any) -> ExitStatus:
    storage_options = options.get("storage_options", {})
    console.hide(storage_options)
    job = {key: value for key, value in options.items() if key != "report"}
    record = partial(
        RunReport, options.get("report"), storage_options, None, date=datetime.now(UTC)
    )
    try:
        jobs = expand(job)
    except InputError as error:
        record([job]).abort(error)
        raise
    if jobs is not None:
        return run_all(console, [job], record(jobs))
    run_job(console, **options)
    return ExitStatus.DONE


def run_job(console: Console, **options: Any) -> Report:
    """Call `smooth_store` with progress, and print what it did."""
    console.hide(options.get("storage_options", {}))
    with keeping_the_signal(), console.working():
        report = smooth_store(**options, progress=console.progress)
    console.result(describe(report), always=report.status == "planned")
    return report


def run_all(console: Console, jobs: Sequence[Mapping[str, Any]], record: RunReport) -> ExitStatus:
    """Run each job in turn. A failed job does not stop the rest, but a signal does."""
    outcomes: list[tuple[str, ExitStatus]] = []

    def attempt(name: str, job: Mapping[str, Any], work: Callable[[], _T]) -> _T | None:
        try:
            with record.noting_failure(job):
                return work()
        except Exception as error:
            outcomes.append((name, console.failure(error, f"{name}: ")))
            return None

    try:
        for number, job in enumerate(jobs, 1):
            with ExitStack() as stack:
                # Not before, since a wildcard may match what an earlier job wrote.
                batch = attempt(f"job {number}", job, partial(_prepare, job, stack)) or []
                for k, one in enumerate(batch, 1):
                    source = str(locate(one).get("source", "?"))
                    place = (
                        f"job {number} of {len(jobs)}"
                        if one is job
                        else f"source {k} of {len(batch)}"
                    )
                    console.note(f"{place}: {source}")
                    name = f"job {number}" if one is job else source
                    if report := attempt(name, one, partial(run_job, console, **one)):
                        record.reports.append(report)
                        outcomes.append((name, ExitStatus.DONE))
    except KeyboardInterrupt as stop:
        record.abort(stop)
        raise

    if len(outcomes) > 1:
        failed = [name for name, status in outcomes if status != ExitStatus.DONE]
        tally = f"{len(outcomes) - len(failed)} of {len(outcomes)} jobs succeeded"
        console.result(f"{tally}; failed: {', '.join(failed)}" if failed else tally)
    status = overall(status for _, status in outcomes)
    record.write(status)
    return status


def _prepare(job: Mapping[str, Any], stack: ExitStack) -> Sequence[Mapping[str, Any]]:
    """The job itself, or one for each source. Those share a cluster until ``stack`` ends."""
    if (batch := expand(job)) is None:
        return [job]
    resources = Resources.parse(*map(job.get, ("workers", "scheduler", "memory_limit")))
    if not resources.workers or job.get("dry_run"):
        return batch
    with keeping_the_signal():
        stack.enter_context(running_on(resources))
    return [one | {"workers": None} for one in batch]
