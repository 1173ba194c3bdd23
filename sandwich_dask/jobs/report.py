"""What a job did, as an object and as versioned JSON."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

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
    plans: Mapping[str, Any] = field(default_factory=dict)  # Plan objects
    fits: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # each Fit.summary()
    clipped: Mapping[str, int] = field(default_factory=dict)  # cells that dtype could not hold
    outputs: tuple[str, ...] = ()  # all that the job leaves, the target first
    warnings: tuple[Mapping[str, str], ...] = ()  # each has "category" and "message"
    seconds: Mapping[str, float] = field(default_factory=dict)  # "fit", "write" and "total"
    bytes_read: int = 0  # uncompressed, by this run
    bytes_written: int = 0
    fits_resumed: int = 0
    chunks_written: int = 0
    chunks_resumed: int = 0
    error: Mapping[str, Any] | None = None  # "type", "message" and "retry"

    def as_dict(self) -> dict[str, Any]:
        """The content of the JSON report."""
        content = {item.name: getattr(self, item.name) for item in fields(self)}
        content["plans"] = {name: plan.as_dict() for name, plan in self.plans.items()}
        return {"report_version": REPORT_VERSION, **content}
