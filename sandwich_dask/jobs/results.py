"""The second pass: from fits to lazy results, and from those to staged targets."""

import functools
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from sandwich_dask.engine.runtime.execution import compute, report
from sandwich_dask.formats.common.base import Output, Source
from sandwich_dask.formats.common.tree import unnamed_dims
from sandwich_dask.formats.targets import write_file, write_zarr
from sandwich_dask.jobs.fitting import Fitted
from sandwich_dask.jobs.report import Recorder
from sandwich_dask.jobs.request import as_labelled
from sandwich_dask.jobs.rounding import Counts, clear_of_hole, rounded
from sandwich_dask.jobs.targets.file_target import FileTarget
from sandwich_dask.jobs.targets.zarr_target import ZarrTarget
from sandwich_dask.models.grid.result.finish import Tally
from sandwich_dask.models.inputs.options import printable
from sandwich_dask.storage.disk import explaining
from sandwich_dask.storage.location import Location

Publish = Callable[[Mapping[str, Any]], None]


def suffixes(settings: Mapping[str, Any]) -> list[str]:
    """What the job writes of each variable; "" is the smoothed array."""
    errors = ["standard_error"] * bool(settings["standard_error"])
    slopes = ["derivative", *(f"derivative_{error}" for error in errors)]
    return ["", *errors, *(slopes if settings["derivative"] is not None else ())]


class Results:
    """The lazy outputs of some fits. ``notes`` is a folder for the counts of clipped cells."""

    def __init__(self, fits: Sequence[Fitted], settings: Mapping[str, Any], notes: Location):
        self._fits = {fitted.request.variable.name: fitted for fitted in fits}
        self._rounding: dict[str, Counts] = {}
        self._clipping: dict[str, Counts] = {}
        self.outputs: list[Output] = []
        given = printable({name: value for name, value in settings.items() if value is not None})
        for index, (name, fitted) in enumerate(self._fits.items()):
            request, chunks = fitted.request, fitted.request.plan.task_chunks
            record = request.posed.record(fitted.summary, given)
            self._clipping[name] = Counts(notes.child(f"{index}-range"), chunks)
            finish = clear_of_hole(request.posed.finish, settings["dtype"], request.hole)
            data = finish.apply(fitted.fit.fitted(chunks=chunks), self._clipping[name].leave_at)
            if settings["dtype"] is not None:
                self._rounding[name] = Counts(notes.child(str(index)), data.chunks)
                dtype = np.dtype(settings["dtype"])
                data = rounded(data, dtype, request.hole, self._rounding[name])
            self.outputs.append(Output(request.variable, data, "", record, missing=request.hole))
            for suffix in suffixes(settings)[1:]:
                along = request.steps if suffix.startswith("derivative") else ()
                ask = fitted.fit.derivative if suffix == "derivative" else fitted.fit.standard_error
                data = ask([step.order for step in along] or None, chunks=chunks)
                steps = [step for step in along if step.order]
                self.outputs.append(Output(request.variable, data, suffix, record, steps))

    def clipped(self) -> dict[str, int]:
        """The cells that ``dtype`` could not hold, once the smoothed arrays have been written."""
        return {name: round(np.sum(counts.gathered())) for name, counts in self._rounding.items()}

    def summaries(self) -> dict[str, dict[str, Any]]:
        """Each fit's, with the effect of ``clip``, once the smoothed arrays have been written."""
        summaries = {}
        for name, fitted in self._fits.items():
            finish = fitted.request.posed.finish
            counted = self._clipping[name].gathered() if finish.clips else []
            summaries[name] = {**fitted.summary, **finish.summary([*map(Tally._make, counted)])}
        return summaries


def stage_zarr(
    source: Source, outputs: Sequence[Output], target: ZarrTarget, recorder: Recorder
) -> Publish:
    """Write the chunks now. The store opens only once the returned function is called."""
    target.stage()
    blocks = target.blocks
    try:
        write_zarr(source, outputs, target.store, blocks, target.location.name)
    finally:
        recorder.add(
            chunks_written=blocks.chunks_written,
            chunks_resumed=blocks.chunks_resumed,
            bytes_written=blocks.bytes_written,
        )
    return target.publish


def stage_file(
    source: Source,
    outputs: Sequence[Output],
    target: FileTarget,
    recorder: Recorder,
    stack: ExitStack,
) -> Publish:
    """Write the file now, in a folder that lasts as long as ``stack``."""

    def compute_piece(piece: da.Array, done: int, total: int) -> NDArray[Any]:
        report("write", done, total)
        values: NDArray[Any] = compute(piece)[0]
        recorder.add(bytes_written=values.nbytes)
        if done + 1 == total:
            report("write", total, total)
        return values

    path = stack.enter_context(target.staged())
    write_file(source, outputs, path, compute_piece)
    return functools.partial(target.publish, path)


def stage_fit(fitted: Fitted, target: ZarrTarget) -> Publish:
    """Save the fit now, to open once the returned function is called."""
    draft = target.workspace.job.child("fit.zarr")
    draft.clear()
    with explaining("write", draft):
        _labelled(fitted).save(draft)
    target.stage()
    target.copy(draft)
    return target.publish


def _labelled(fitted: Fitted) -> Any:
    """The fit as the accessor would give it, if the variable has any names or coordinates."""
    request = fitted.request
    variable, fit = request.variable, request.posed.as_fit(fitted.fit)
    if (
        not variable.name
        and not variable.coords
        and variable.dims == unnamed_dims(len(variable.dims))
    ):
        return fit

    from sandwich_dask.labelled.fit import LabelledFit
    from sandwich_dask.labelled.labels import Labels

    return LabelledFit(**vars(fit), _like=Labels.of(as_labelled(variable, request.substitutes), {}))


def draw(fitted: Fitted, location: Location) -> None:
    """Save the fit's picture, in the format that the name says."""
    with tempfile.TemporaryDirectory(prefix="sandwich-") as folder:
        path = Path(folder, location.name)
        request = fitted.request
        fitted.fit.plot(path, data=replace(request.variable, data=request.problem.array))
        location.write_bytes(path.read_bytes())
