"""The second pass: from fits to lazy results, and from those to staged targets."""

import functools
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from sandwich_dask.engine.runtime.execution import compute, report
from sandwich_dask.formats.common.base import Output, Source
from sandwich_dask.formats.registry import write_file, write_zarr
from sandwich_dask.jobs.fitting import Fitted
from sandwich_dask.jobs.report import Recorder, printable
from sandwich_dask.jobs.rounding import Rounded
from sandwich_dask.jobs.targets.file_target import FileTarget
from sandwich_dask.jobs.targets.zarr_target import ZarrTarget
from sandwich_dask.labelled.derivatives import Step
from sandwich_dask.storage.disk import explaining
from sandwich_dask.storage.location import Location

RECORD_VERSION = 1
Publish = Callable[[Mapping[str, Any]], None]


def suffixes(settings: Mapping[str, Any]) -> list[str]:
    """What the job writes of each variable; "" is the smoothed array."""
    extras = ["standard_error"] * bool(settings["standard_error"])
    return ["", *extras, *["derivative"] * (settings["derivative"] is not None)]


class Results:
    """The lazy outputs of some fits. ``notes`` is a folder for the counts of clipped cells."""

    def __init__(self, fits: Sequence[Fitted], settings: Mapping[str, Any], notes: Location):
        self._rounded: dict[str, Rounded] = {}
        self.outputs: list[Output] = []
        given = printable({name: value for name, value in settings.items() if value is not None})
        for index, fitted in enumerate(fits):
            request, chunks = fitted.request, fitted.request.plan.task_chunks
            record = {"record_version": RECORD_VERSION, **fitted.summary, "settings": given}
            for suffix in suffixes(settings):
                steps: Sequence[Step] = ()
                if suffix == "standard_error":
                    data = fitted.fit.standard_error(chunks=chunks)
                elif suffix == "derivative":
                    data = fitted.fit.derivative([s.order for s in request.steps], chunks=chunks)
                    steps = [step for step in request.steps if step.order]
                else:
                    data = fitted.fit.fitted(chunks=chunks)
                    if settings["dtype"] is not None:
                        rounded = Rounded(
                            data, np.dtype(settings["dtype"]), notes.child(str(index))
                        )
                        self._rounded[request.variable.name], data = rounded, rounded.data
                self.outputs.append(Output(request.variable, data, suffix, record, steps))

    def clipped(self) -> dict[str, int]:
        """By variable, once the smoothed arrays have been written."""
        return {name: rounded.clipped() for name, rounded in self._rounded.items()}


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
        fitted.fit.save(draft)
    target.stage()
    target.copy(draft)
    return target.publish


def draw(fitted: Fitted, location: Location) -> None:
    """Save the fit's picture, in the format that the name says."""
    with tempfile.TemporaryDirectory(prefix="sandwich-") as folder:
        path = Path(folder, location.name)
        fitted.fit.plot(path, data=fitted.request.variable.data)
        location.write_bytes(path.read_bytes())
