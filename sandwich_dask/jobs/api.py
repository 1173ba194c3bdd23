"""Smooth one file or store into another."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from sandwich_dask.engine.runtime.bars import listening
from sandwich_dask.engine.runtime.execution import Progress
from sandwich_dask.errors import InputError, SandwichError, listener, scoped
from sandwich_dask.jobs.cluster import Resources
from sandwich_dask.jobs.job import Job
from sandwich_dask.jobs.paths import require_apart
from sandwich_dask.jobs.report import Recorder, Report, write_report
from sandwich_dask.jobs.rounding import parse_dtype
from sandwich_dask.models.grid.result.finish import Range
from sandwich_dask.models.inputs.options import printable
from sandwich_dask.options import values
from sandwich_dask.options.table import OPTIONS, Is, is_default, keys
from sandwich_dask.storage.location import Location

if TYPE_CHECKING:
    from zarr.abc.store import Store

PathOrURL = str | os.PathLike[str]


def smooth_store(
    source: "PathOrURL | Store | Sequence[PathOrURL]",
    target: "PathOrURL | Store",
    *,
    method: str = "sandwich",
    var: str | Sequence[str] | None = None,
    dim: str | Sequence[str] | None = None,
    axis: int | Sequence[int] | None = None,
    axes: str | Sequence[str] | None = None,
    region: Mapping[Any, slice] | Sequence[slice] | str | None = None,
    coords: Any = None,
    knots: Any = None,
    degree: Any = 3,
    penalty_order: Any = 2,
    basis: Any = None,
    period: Any = None,
    lam: Any = None,
    edf: Any = None,
    fwhm: Any = None,
    criterion: str = "gcv",
    inflation: float = 1.0,
    noise: Any = "auto",
    missing: float | Sequence[float] | None = None,
    mask: Any = None,
    outside: str | float | None = None,
    weights: Any = None,
    robust: bool = False,
    fill: bool = False,
    per: str | int | Sequence[str | int] | None = None,
    clip: Range | None = None,
    dtype: Any = None,
    standard_error: bool = False,
    derivative: Any = None,
    save_fit: PathOrURL | None = None,
    plot: PathOrURL | None = None,
    report: PathOrURL | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    memory_limit: int | str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | Progress | None = False,
) -> Report:
    """Smooth ``source`` into ``target`` now.

    The target appears only when it is whole. After a failure or a kill, the same call resumes;
    after a success, it returns at once. Options not listed here are those of `smooth`.

    Parameters
    ----------
    source, target
        Paths or URLs. The source's format is told from its content, the target's from its name.
        Either may be a Zarr store object; commit an Icechunk session afterwards. A list or a
        wildcard of TIFF planes, or of NetCDF files along time, is one source.
    var
        The variables to smooth; by default all that can be. The others are copied.
    dim, axis
        The dimensions to smooth along, by name or by position; by default as suits the format.
        For a NIfTI scan, ``dim="t"`` adds time to space; ``axis=3`` is time alone.
    axes
        Names for the source's axes, in place of its own: ``"tzyx"`` or a list.
    region
        Smooth only this part, which keeps its place in space: ``{"z": slice(100, 164)}``.
    mask, weights
        A path or URL of an array on the source's grid, or an array.
    clip
        ``(low, high)``. By default a valid range that the file declares; ``(None, None)`` lifts it.
    dtype
        Round and clip the smoothed array to this type; by default it is float. An integer type
        cannot hold missing cells, so data with any needs ``fill`` or ``missing``.
    standard_error, derivative
        Also write the standard error, or the derivative of this order along each axis: as further
        variables, or else beside the target, as in ``out_standard_error.nii.gz``. With both, the
        derivative's standard error is written too.
    save_fit, plot
        Where to save the fit for `load_fit`, and its picture. With several variables, each one's
        name is added to the path.
    report
        Where to write the returned report as JSON, also on failure.
    overwrite
        Replace an existing array store or file, even one that holds this same result.
    dry_run
        Check the options and return the plans, from metadata alone.
    workers, scheduler
        Start a local cluster of that many processes, or join the one at that address. By default
        the job uses the current client, or else threads.
    memory_limit
        For each worker, in bytes or as in "4GB". A job that would need more is refused.
    storage_options
        Credentials and settings for URLs.
    progress
        True draws a bar. A function is called with ``(label, done, total)`` as each step advances.

    Raises
    ------
    InputError
        For a mistake that a retry cannot mend.
    TransientError
        For a failure of storage or of the cluster, which a retry may mend.
    """
    given = dict(locals())
    recorder = Recorder()
    report_file = None
    try:
        inputs, outputs, mistakes = _locate(given)
        if "report" in outputs:
            _require_room_for_report(inputs, outputs)
            report_file = outputs["report"]
        if mistakes:
            raise InputError(mistakes[0])
        settings = {name: inputs.get(name, given[name]) for name in keys(Is.RESULT)}
        recorder.set(source=str(inputs["source"]), target=str(outputs["target"]))
        recorder.set(settings=printable(settings | {name: given[name] for name in keys(Is.RUN)}))
        _require_switches(given)
        _require_spline(given)
        settings["dtype"] = None if dtype is None else parse_dtype(dtype).name
        settings |= {"axes": _parsed_axes(axes), "region": _parsed_region(region)}
        resources = Resources.parse(workers, scheduler, memory_limit)
        recorder.set(threads=resources.threads, cluster=resources.is_cluster)

        with scoped(listener, recorder.note), listening(progress) as callback:
            job = Job(inputs, outputs, settings, recorder, resources)
            if dry_run:
                job.check(resources, overwrite)
            status = "planned" if dry_run else job.run(resources, overwrite, callback)
        outcome = recorder.finish(status)
    except BaseException as error:
        if report_file:
            with suppress(SandwichError):  # the job's own failure is the one to tell
                write_report(recorder.fail(error, storage_options), report_file)
        raise
    if report_file:
        write_report(outcome, report_file)
    return outcome


def _locate(
    given: Mapping[str, Any],
) -> tuple[dict[str, Location], dict[str, Location], list[str]]:
    """The inputs, the outputs, and what is wrong with any address, for the report to tell."""
    options = given["storage_options"]
    if not isinstance(options, Mapping | None):
        raise InputError("storage_options is not a mapping. Give names with their values.")
    read = ["source", *(k for k in keys(Is.BY_CELL) if isinstance(given[k], str | os.PathLike))]
    written = ["target", *(name for name in keys(Is.OUTPUT) if given[name] is not None)]
    inputs: dict[str, Location] = {}
    outputs: dict[str, Location] = {}
    mistakes = []
    for name in (*read, *written):
        try:
            (inputs if name in read else outputs)[name] = Location.parse(given[name], options)
        except InputError as error:
            mistakes.append(f"{name}: {error}")
    return inputs, outputs, mistakes


def _require_room_for_report(
    inputs: Mapping[str, Location], outputs: Mapping[str, Location]
) -> None:
    """The report is written whatever happens, so its path is checked before all else."""
    others = {role: location for role, location in outputs.items() if role != "report"}
    require_apart({**inputs, **others}, {"report": outputs["report"]})
    if (path := outputs["report"].local) and os.path.isdir(path):
        raise InputError(f"The report {path} is a folder. Give a file's name, as in report.json.")


def _require_switches(given: Mapping[str, Any]) -> None:
    # The text "false" is true, and would replace a target.
    for name, option in OPTIONS.items():
        if option.default is False and name != "progress" and given[name] not in (True, False):
            raise InputError(f"{name} is {given[name]!r}. Give True or False.")


def _require_spline(given: Mapping[str, Any]) -> None:
    for key in ("standard_error", "derivative", "save_fit"):
        if given["method"] != "sandwich" and not is_default(key, given[key]):
            raise InputError(
                f"{key} has no meaning for method {given['method']!r}. Leave it out, or use "
                "'sandwich'."
            )


def _parsed_axes(axes: Any) -> tuple[str, ...] | None:
    try:
        return (
            None if axes is None else values.axes(list(axes) if isinstance(axes, tuple) else axes)
        )
    except InputError:
        raise InputError(f"axes is {axes!r}. Give a name for each axis, as in 'tzyx'.") from None


def _parsed_region(region: Any) -> dict[str, slice] | None:
    try:
        return None if region is None else values.region(region)
    except InputError as error:
        raise InputError(f"region: {error}") from None
