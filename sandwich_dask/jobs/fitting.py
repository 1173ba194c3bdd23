"""The first pass: fit each variable and keep the fit, or take it from an earlier attempt."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from sandwich_dask import errors
from sandwich_dask.jobs.report import Recorder
from sandwich_dask.jobs.request import Request
from sandwich_dask.jobs.resume.workspace import Workspace
from sandwich_dask.models.grid.local.route import needs_more_knots
from sandwich_dask.models.grid.methods import method_of
from sandwich_dask.models.grid.noise import held
from sandwich_dask.models.grid.posed import Posed
from sandwich_dask.models.grid.trial import adaptive_looks_better, tiles_to_try
from sandwich_dask.storage.disk import explaining


@dataclass(frozen=True)
class Fitted:
    request: Request
    fit: Any  # a ``Smoothed``, and a ``Fit`` if the job asks for more than that gives
    summary: Mapping[str, Any]


def warn_if_thinned(request: Request, summary: Mapping[str, Any]) -> None:
    """Of a stored fit by release 0.1, which had no ``path``. It may read the survey now."""
    if "knots" in summary and "path" not in summary and needs_more_knots(request.problem):
        errors.warn(
            "This result was fitted by an earlier release, whose knots were too few for the "
            "detail in the data. Use overwrite=True (--overwrite) to keep that detail.",
            errors.KnotsWarning,
        )


def _is_of(request: Request, summary: Mapping[str, Any]) -> bool:
    """An earlier release may have smoothed along categories, or taken directions for numbers."""
    same_shape = tuple(summary["shape"]) == request.problem.grid.shape
    return same_shape and set(summary["dims"]) == set(request.axis)


def _solved(posed: Posed) -> tuple[Any, dict[str, Any]]:
    """The fit and its summary, which for the spline says if another method would do better."""
    tiles = None
    if posed.problem.options.method == "sandwich" and not posed.finish.circle:
        posed = replace(posed, problem=held(posed.problem))
        tiles = tiles_to_try(posed.problem)  # now, as the fit lets go of them
    fit: Any = posed.solve()
    summary, problem = fit.summary(), posed.problem
    # A large array that few knots hold is a smooth field, and is spared the trial's time.
    if tiles is not None and (summary["path"] == "local" or not problem.thinned):
        noise = fit.noise[next(problem.survey.slices())] if problem.grid.per else fit.noise
        if adaptive_looks_better(tiles, noise):
            summary["suggested_method"] = "adaptive"
    return fit, summary


def fit_or_resume(
    request: Request,
    index: int,
    workspace: Workspace,
    recorder: Recorder,
    before_saving: Callable[[], None],
) -> Fitted:
    """The fit of the ``index``-th variable. Its warnings are issued either way."""
    name, method = request.variable.name, method_of(request.problem)
    kept, note = workspace.fit(index), workspace.fit_note(index)
    if note is not None and note["variable"] == name and _is_of(request, note["summary"]):
        recorder.add(fits_resumed=1)
        for warning in note["warnings"]:
            category = getattr(errors, warning["category"], errors.SandwichWarning)
            errors.warn(warning["message"], category)
        warn_if_thinned(request, note["summary"])
        return Fitted(request, method.resume(request.problem, kept), note["summary"])

    earlier = len(recorder.report.warnings)
    fit, summary = _solved(request.posed)
    issued = recorder.report.warnings[earlier:]
    other = request.plan.otherwise if summary.get("path") == "local" else None
    recorder.add(bytes_read=(other or request.plan).bytes_read)
    before_saving()
    kept.clear()
    with explaining("write", kept):
        method.keep(fit, kept)
    workspace.note_fit(index, {"variable": name, "summary": summary, "warnings": issued})
    return Fitted(request, fit, summary)
