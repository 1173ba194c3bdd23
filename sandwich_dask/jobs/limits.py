"""Refusing a job that is too large, or that would run out of memory or space, before it starts."""

import math
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask.config
import numpy as np
from dask.utils import format_bytes

from sandwich_dask.engine.passes.plan import INTERPRETER, Plan
from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.base import Variable
from sandwich_dask.jobs.cluster import Resources
from sandwich_dask.jobs.request import Request
from sandwich_dask.jobs.targets.target import Target
from sandwich_dask.models.grid.methods import method_of

MOST_CELLS = 2**44
MOST_CHUNKS = 2**25

# Measured peaks, in bytes.
_AXIS_SAMPLE = 125  # while an axis's basis is built
_PLANNED_SAMPLE = 40  # for the plan alone
_LISTED_CHUNK = 1_000  # in the listings of the source and the target
_LIBRARIES = 80 * 2**20  # xarray with a file format's libraries, or Matplotlib

_LONG_AXIS = 2**22
_UNCOMPRESSED = (".nii", ".mrc", ".mrcs", ".map", ".ccp4", ".rec", ".st", ".ali")


def require_size(variable: Variable, smoothed: Sequence[str], resources: Resources) -> None:
    """From the shape alone, since making a plan takes time and memory that grow with it."""
    shape = variable.data.shape
    what, way = f"The shape is {shape}", "If that is right, smooth it in parts with --region."
    if math.prod(shape) > MOST_CELLS:
        raise InputError(f"{what}, and the limit is {MOST_CELLS:,} cells. {way}")
    if (chunks := _chunk_count(variable)) > MOST_CHUNKS:
        raise InputError(f"{what}, in {chunks:,} chunks. The limit is {MOST_CHUNKS:,}. {way}")
    samples = sum(n for n, dim in zip(shape, variable.dims, strict=True) if dim in smoothed)
    if samples > _LONG_AXIS:
        limit = (not resources.is_cluster and resources.memory_limit) or _machine_memory()
        if (need := INTERPRETER + _AXIS_SAMPLE * samples) > limit:
            raise InputError(
                f"{what}. So long an axis needs over {format_bytes(need)} of memory, and the job "
                f"may have {format_bytes(limit)}. {way}"
            )


def require_machine(plan: Plan, threads: int) -> None:
    """A projection is an upper bound, so only one far beyond the machine's memory is refused."""
    if (need := plan.least_memory(threads, False)) > 2**31 and need > 2 * _machine_memory():
        raise InputError(
            f"The job needs about {format_bytes(need)} of memory, and this machine has "
            f"{format_bytes(_machine_memory())}. Use a larger one, or a copy of the source in "
            "smaller chunks."
        )


def _machine_memory() -> int:
    import psutil

    return int(psutil.virtual_memory().total)


def _chunk_count(variable: Variable) -> int:
    pairs = zip(variable.data.shape, variable.data.chunks, strict=True)
    return math.prod(-(-length // max(step, 1)) for length, step in pairs)


def with_overhead(requests: Sequence[Request], libraries: int, cluster: bool) -> list[Request]:
    """Count what a job holds beside one variable's plan. ``libraries`` is how many it loads."""
    extra = libraries * _LIBRARIES
    if not cluster:
        extra += _LISTED_CHUNK * sum(_chunk_count(r.variable.whole or r.variable) for r in requests)
    samples = [sum(map(len, request.problem.grid.axes)) for request in requests]
    extra += _PLANNED_SAMPLE * sum(samples) + (_AXIS_SAMPLE - _PLANNED_SAMPLE) * max(samples)
    return [replace(r, plan=_with_fixed(r.plan, r.plan.fixed + extra)) for r in requests]


def _with_fixed(plan: Plan, fixed: int) -> Plan:
    other = plan.otherwise and _with_fixed(plan.otherwise, fixed)
    return replace(plan, fixed=fixed, otherwise=other)


def plan_within(request: Request, limit: int, threads: int, cluster: bool) -> float:
    """Refuse a fit that cannot keep to ``limit``, or give the size of its halo's planes.

    Missing cells cost more than the plan says. Where that matters, the survey is read now.
    """
    problem, plan = request.problem, request.plan
    plan.require_memory(limit, threads, cluster)
    if not problem.weighted and np.dtype(problem.array.dtype).kind == "f":
        holed = replace(problem, mask=np.ones(1, bool))
        try:
            costlier = _with_fixed(method_of(holed).plan(holed), plan.fixed)
        except InputError:  # an option that allows no missing cells
            costlier = plan
        survey = problem.survey
        peaks = (
            each.peak_memory(threads, cluster) for each in (costlier, costlier.otherwise) if each
        )
        if max(peaks) > limit and not all(
            np.isfinite(survey.tiles(index).values).all() for index in survey.slices()
        ):
            plan = costlier
            try:
                plan.require_memory(limit, threads, cluster)
            except InputError as error:
                raise InputError(f"The data has missing cells. {error}") from None
    return plan.plane_limit(limit, threads, cluster)


def require_space(arrays: Mapping[Target, int], cells: int, dtype: np.dtype[Any]) -> None:
    """Refuse targets, each of so many ``arrays`` of ``cells``, that their disks cannot hold."""
    if not dask.config.get("sandwich.check-space", True):
        return
    need = 0  # all lie side by side
    for target, count in arrays.items():
        if (folder := target.builds_in) is None:
            continue
        # Smoothed floats hardly compress, as their last digits are as good as random.
        is_raw = target.location.name.lower().endswith(_UNCOMPRESSED)
        share = 1 if is_raw else 0.75 if dtype.kind == "f" else 0.25
        need += round(count * cells * dtype.itemsize * share)
        free = shutil.disk_usage(folder).free
        if need > free and (workspace := target.workspace.location).local:
            need -= sum(entry.size for entry in workspace.scan())  # an earlier attempt's
        if need > free:
            raise InputError(
                f"{target.location} needs about {format_bytes(need)} of space, and its disk has "
                f"{format_bytes(free)} free. Make room, or choose another place. If the result "
                "is mostly holes or padding, set DASK_SANDWICH__CHECK_SPACE=False."
            )
