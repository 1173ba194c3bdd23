"""The first pass: fit each variable and keep the fit, or take it from an earlier attempt."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from sandwich_dask import errors
from sandwich_dask.jobs.report import Recorder
from sandwich_dask.jobs.request import Request
from sandwich_dask.jobs.resume.workspace import Workspace
from sandwich_dask.labelled.loading import load_fit
from sandwich_dask.models.grid import api as grid
from sandwich_dask.models.grid.result.fit import Fit
from sandwich_dask.storage.disk import explaining
from sandwich_dask.storage.location import Location


@dataclass(frozen=True)
class Fitted:
    request: Request
    fit: Fit
    summary: Mapping[str, Any]
    saved: Location


def fit_or_resume(
    request: Request,
    index: int,
    workspace: Workspace,
    recorder: Recorder,
    before_saving: Callable[[], None],
) -> Fitted:
    """The fit of the ``index``-th variable. Its warnings are issued either way."""
    variable = request.variable
    saved: Any = workspace.fit(index)  # a Location passes for a path, and brings its credentials
    note = workspace.fit_note(index)
    if note is not None and note["variable"] == variable.name:
        fit = load_fit(saved)
        recorder.add(fits_resumed=1)
        with recorder.listening():
            for warning in note["warnings"]:
                category = getattr(errors, warning["category"], errors.SandwichWarning)
                warnings.warn(warning["message"], category, stacklevel=1)
        return Fitted(request, fit, note["summary"], saved)

    with recorder.listening() as issued:
        fit = grid.fit(variable.data, request.axis, **request.options)
    recorder.add(bytes_read=request.plan.as_dict()["bytes_read"])
    summary = fit.summary()
    before_saving()
    saved.clear()
    with explaining("write", saved):
        fit.save(saved)
    workspace.note_fit(index, {"variable": variable.name, "summary": summary, "warnings": issued})
    return Fitted(request, fit, summary, saved)
