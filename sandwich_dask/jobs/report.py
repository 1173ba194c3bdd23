"""What a job did, as an object and as versioned JSON."""

import json
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from datetime import UTC, datetime
from typing import Any, Literal

from sandwich_dask.engine.passes.plan import Plan
from sandwich_dask.storage.location import Location
from sandwich_dask.storage.redact import redact

REPORT_VERSION = 1

Status = Literal["written", "unchanged", "planned", "failed"]


@dataclass(frozen=True, kw_only=True)
class Report:
    """The outcome of `smooth_store`. Mappings are keyed by variable; a bare array's name is "".

    ``status`` is "written", "unchanged" (the target already held this very result), "planned"
    (a dry run) or "failed" (only in the JSON file, since a failed call raises).
    """

    status: Status
    source: str
    target: str
    started: str = ""  # ISO 8601, in UTC
    settings: Mapping[str, Any] = field(default_factory=dict)
    plans: Mapping[str, Plan] = field(default_factory=dict)
    read_as: Mapping[str, str] = field(default_factory=dict)  # the axes and holes, in words
    left_out: tuple[str, ...] = ()  # what the source holds and the result lacks, in sentences
    threads: int = 1  # that share one process's memory, as the plans' projections assume
    cluster: bool = False
    fits: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # each Fit.summary()
    clipped: Mapping[str, int] = field(default_factory=dict)  # cells that dtype could not hold
    outputs: tuple[str, ...] = ()  # all that the job leaves, the target first
    warnings: tuple[Mapping[str, str], ...] = ()  # each has "category" and "message"
    seconds: Mapping[str, float] = field(default_factory=dict)  # "fit", "write" and "total"
    bytes_read: int = 0  # uncompressed, of the variables that this run fitted
    bytes_written: int = 0  # uncompressed, by this run
    fits_resumed: int = 0
    chunks_written: int = 0
    chunks_resumed: int = 0
    error: Mapping[str, Any] | None = None  # "type", "message" and "retry"

    def as_dict(self) -> dict[str, Any]:
        """The content of the JSON report."""
        content = {item.name: getattr(self, item.name) for item in fields(self)}
        content["plans"] = {
            name: plan.as_dict(self.threads, self.cluster) for name, plan in self.plans.items()
        }
        return {"report_version": REPORT_VERSION, **json.loads(json.dumps(content))}


class Recorder:
    """Builds the report as a job goes, so that a failure can report how far it came."""

    def __init__(self) -> None:
        self._began = time.perf_counter()
        started = datetime.now(UTC).isoformat(timespec="seconds")
        self.report = Report(status="failed", source="", target="", started=started)

    def set(self, **values: Any) -> None:
        self.report = replace(self.report, **values)

    def add(self, **counts: int) -> None:
        self.set(**{name: getattr(self.report, name) + count for name, count in counts.items()})

    @contextmanager
    def timing(self, step: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self._took(step, began)

    def _took(self, step: str, began: float) -> None:
        self.set(seconds={**self.report.seconds, step: round(time.perf_counter() - began, 3)})

    def note(self, warning: Warning) -> None:
        note = {"category": type(warning).__name__, "message": str(warning)}
        if note not in self.report.warnings:
            self.set(warnings=(*self.report.warnings, note))

    def finish(self, status: Status) -> Report:
        self._took("total", self._began)
        self.set(status=status)
        return self.report

    def fail(self, error: BaseException, storage_options: Mapping[str, Any] | None) -> Report:
        failure = {
            "type": type(error).__name__,
            "message": redact(str(error), storage_options),
            "retry": isinstance(error, OSError | KeyboardInterrupt),
        }
        self.set(error=failure)
        return self.finish("failed")


def write_report(report: Report, location: Location) -> None:
    location.write_bytes(json.dumps(report.as_dict(), indent=2).encode() + b"\n")
