"""One job from start to end: check, claim, fit, write, publish."""

import functools
import importlib.util
import math
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import PurePath
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.chunked import flat_results
from sandwich_dask.engine.halo.columns import planes_within
from sandwich_dask.engine.runtime.execution import Progress, reporting
from sandwich_dask.errors import InputError
from sandwich_dask.formats.sources import open_source
from sandwich_dask.formats.targets import for_target, sibling_needed, target_kind
from sandwich_dask.jobs import cluster, limits, results
from sandwich_dask.jobs.fitting import Fitted, fit_or_resume, warn_if_thinned
from sandwich_dask.jobs.paths import require_apart, require_unlinked, with_suffix
from sandwich_dask.jobs.report import Recorder, Status
from sandwich_dask.jobs.request import reported, requests_for
from sandwich_dask.jobs.resume.fingerprint import fingerprint
from sandwich_dask.jobs.resume.steady import ChangedError, Inputs, hurrying, opening
from sandwich_dask.jobs.targets.file_target import FileTarget
from sandwich_dask.jobs.targets.store_target import zarr_target
from sandwich_dask.jobs.targets.target import Target
from sandwich_dask.jobs.targets.zarr_target import ZarrTarget
from sandwich_dask.storage.location import Location

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


class Job:
    """Making one reads metadata alone, and refuses all that can be refused by that.

    ``settings`` are the options that shape the result. ``inputs`` has "source", and perhaps
    "mask" and "weights"; ``outputs`` has "target", and perhaps "save_fit", "plot" and "report".
    """

    def __init__(
        self,
        inputs: Mapping[str, Location],
        outputs: Mapping[str, Location],
        settings: Mapping[str, Any],
        recorder: Recorder,
        resources: cluster.Resources,
    ) -> None:
        inputs = {role: location.watched() for role, location in inputs.items()}
        settings = {**settings, **{role: inputs[role] for role in inputs.keys() & settings.keys()}}
        self._inputs, self._settings, self._recorder = inputs, settings, recorder
        require_apart(inputs, outputs)
        for role, location in inputs.items():
            for part in location.members or [location]:
                if not (part.exists() or part.matches()):
                    raise InputError(f"The {role} {part} does not exist. Check the path.")
        if "plot" in outputs:
            _require_drawable(outputs["plot"])
        self._places = [*inputs.values(), *outputs.values()]
        with hurrying(self._places), opening(inputs.values()):
            self._source = open_source(inputs["source"], settings["axes"], settings["region"])
            self._source = for_target(self._source, outputs["target"], settings["var"])
            admit = functools.partial(limits.require_size, resources=resources)
            requests = requests_for(self._source, settings, admit)
        libraries = (not sibling_needed(self._source, outputs["target"])) + ("plot" in outputs)
        self._requests = limits.with_overhead(requests, libraries, resources.is_cluster)
        recorder.set(**reported(self._requests))

        place, suffixes = outputs["target"], results.suffixes(settings)
        is_zarr = target_kind(self._source, place, settings["dtype"]) == "zarr"
        kind = zarr_target if is_zarr else FileTarget
        self._contents: dict[Target, list[str]]  # the suffixes of the outputs that each holds
        if sibling_needed(self._source, place):
            self._contents = {kind(with_suffix(place, suffix)): [suffix] for suffix in suffixes}
        else:
            self._contents = {kind(place): suffixes}
        self._main = next(iter(self._contents))
        self._saved_fits = [
            zarr_target(path) for path in self._by_variable(outputs.get("save_fit"))
        ]
        self._plots = self._by_variable(outputs.get("plot"))
        self._targets = [*self._contents, *self._saved_fits]

        written = [*(target.location for target in self._targets), *self._plots]
        self._outputs = {"target": place}
        self._outputs |= {f"output {path.name!r}": path for path in written[1:]}
        self._outputs |= {role: path for role, path in outputs.items() if role == "report"}
        require_apart(inputs, self._outputs)
        recorder.set(outputs=tuple(map(str, written)))

    def _by_variable(self, location: Location | None) -> list[Location]:
        if location is None:
            return []
        if len(self._requests) == 1:
            return [location]
        return [with_suffix(location, request.variable.name) for request in self._requests]

    def check(self, resources: cluster.Resources, overwrite: bool) -> None:
        """All of a dry run."""
        self._require_memory(resources)
        for target in self._targets:
            target.needs_writing(None, overwrite)
        for request in self._requests:
            request.plan.warn_of_huge_chunks()

    def _require_memory(self, resources: cluster.Resources) -> None:
        if resources.memory_limit:
            for request in self._requests:
                request.plan.require_memory(
                    resources.memory_limit, resources.threads, resources.is_cluster
                )

    def run(
        self, resources: cluster.Resources, overwrite: bool, progress: Progress | None
    ) -> Status:
        self._require_memory(resources)
        self._watched = Inputs(self._inputs, getattr(self._source, "companions", ()))
        for role, inventory in self._watched.inventories.items():
            require_unlinked(role, inventory.links, self._outputs)
        identity = fingerprint(list(self._watched.inventories.values()), self._settings)
        undrawn = not all(plot.exists() for plot in self._plots)

        # A finished job changes nothing, not even by taking a lock, unless a kill left litter.
        unsettled = [
            target
            for target in self._targets
            if target.needs_writing(identity, overwrite) or target.workspace.location.exists()
        ]
        if not unsettled and not undrawn:
            return self._recall()
        with ExitStack() as stack:
            claimed = list(dict.fromkeys([self._main, *unsettled]))
            pending = [t for t in claimed if stack.enter_context(t.claimed(identity, overwrite))]
            if not pending and not undrawn:
                return self._recall()

            def on_progress(label: str, done: int, total: int) -> None:
                for target in claimed:
                    target.lock.confirm()
                if progress:
                    progress(label, done, total)

            stack.enter_context(reporting(on_progress))
            self._require_room(resources, pending)
            client = stack.enter_context(cluster.running_on(resources))
            try:
                with self._watched.blamed(), hurrying(self._places):
                    with self._recorder.timing("fit"):
                        stack.enter_context(planes_within(self._admit(client, resources, pending)))
                        fits = self._fit(pending)
                    with self._recorder.timing("write"):
                        self._write(fits, pending, stack)
            except ChangedError:
                for target in claimed:
                    target.worth_resuming = False
                raise
        return "written"

    def _recall(self) -> Status:
        receipt = self._main.receipt()
        self._recorder.set(fits=receipt["fits"], clipped=receipt["clipped"])
        for request in self._requests:
            warn_if_thinned(request, receipt["fits"].get(request.variable.name, {}))
        return "unchanged"

    def _require_room(self, resources: cluster.Resources, pending: list[Target]) -> None:
        """What depends on this machine, and so is no part of a dry run."""
        if not (resources.memory_limit or resources.is_cluster):
            for request in self._requests:
                limits.require_machine(request.plan, resources.threads)
        grids = [request.problem.grid for request in self._requests]
        dtype = np.dtype(self._settings["dtype"] or min(grid.dtype for grid in grids))
        arrays = {t: len(self._contents[t]) for t in pending if t in self._contents}
        limits.require_space(arrays, sum(math.prod(grid.shape) for grid in grids), dtype)

    def _admit(self, client: Any, resources: cluster.Resources, pending: list[Target]) -> float:
        """Refuse workers that cannot do the job. Give the size that a halo's planes may have."""
        kinds = {(resources.memory_limit, resources.threads)} if resources.memory_limit else set()
        if client is not None:
            kinds = cluster.worker_limits(client, resources.memory_limit)
            if not resources.workers:
                workspaces = [target.workspace.location for target in {self._main, *pending}]
                cluster.require_shared(client, [*self._inputs.values(), *workspaces])
        planes = [
            limits.plan_within(request, limit, threads, client is not None)
            for limit, threads in kinds
            for request in self._requests
        ]
        return min(planes, default=math.inf)

    def _fit(self, pending: list[Target]) -> list[Fitted]:
        def forget_blocks() -> None:
            # Any that are there came from a fit since lost, which need not equal this one.
            for target in pending:
                target.lock.confirm()
                target.workspace.blocks.clear()
            self._main.workspace.clipped.clear()

        fits = []
        for index, request in enumerate(self._requests):
            workspace = self._main.workspace
            fits.append(fit_or_resume(request, index, workspace, self._recorder, forget_blocks))
            self._main.worth_resuming = True
            self._recorder.set(fits={f.request.variable.name: f.summary for f in fits})
        if not any(location.is_web for location in self._inputs.values()):  # too dear there
            self._watched.require_steady()
        return fits

    def _write(self, fits: list[Fitted], pending: list[Target], stack: ExitStack) -> None:
        recorder = self._recorder
        with flat_results():
            made = results.Results(fits, self._settings, self._main.workspace.clipped)
        for fitted, plot in zip(fits, self._plots, strict=False):
            results.draw(fitted, plot)

        staged: list[results.Publish] = []
        for target, suffixes in self._contents.items():
            outputs = [output for output in made.outputs if output.suffix in suffixes]
            if target in pending and isinstance(target, ZarrTarget):
                staged.append(results.stage_zarr(self._source, outputs, target, recorder))
            elif target in pending and isinstance(target, FileTarget):
                staged.append(results.stage_file(self._source, outputs, target, recorder, stack))
        for fitted, saved in zip(fits, self._saved_fits, strict=False):
            if saved in pending:
                staged.append(results.stage_fit(fitted, saved))

        self._watched.require_steady()
        clipped = made.clipped() if self._main in pending else self._main.receipt()["clipped"]
        summaries = made.summaries() if self._main in pending else self._main.receipt()["fits"]
        recorder.set(clipped=clipped, fits=summaries)
        # The target itself comes last, so that whoever waits for it finds the rest.
        for publish in reversed(staged):
            publish({"fits": recorder.report.fits, "clipped": clipped})


def _require_drawable(plot: Location) -> None:
    if PurePath(plot.name).suffix.lower() not in _PICTURES:
        raise InputError(f"plot is {plot}. End its name in one of {', '.join(_PICTURES)}.")
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError(
            "plot needs the package matplotlib. Install it with: pip install 'sandwich-dask[plot]'"
        )
