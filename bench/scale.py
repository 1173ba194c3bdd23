"""How time and memory grow: with the cells, with a series' length, with workers, and to 1 TB."""

import json
import os
import shutil
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import zarr
from distributed import Client, LocalCluster

from bench import harness
from bench.harness import python, sandwich
from sandwich_dask.models.grid.api import plan

# Both passes' graphs, optimised as for a run, with a stand-in for the computed core.
GRAPHS = """
import sys, dask, dask.array as da, zarr
from sandwich_dask.engine.passes.project import core_graph
from sandwich_dask.engine.passes.reconstruct import reconstruct
from sandwich_dask.models.inputs.options import Options
from sandwich_dask.models.grid.problem import pose
problem = pose(zarr.open_array(sys.argv[1], mode="r"), None, Options())
layout, grid = problem.layout, problem.grid
core, moments, _ = core_graph(problem.array, layout, grid.rotations, ())
coefficients = da.zeros(layout.core_shape, chunks=layout.block_shape, dtype="f4")
output = reconstruct(coefficients, grid.bands, layout.task_chunks, "f4")
for array in [core.sum() + moments.sum(), output]:
    if sys.argv[2] == "optimise":
        assert dict(dask.optimize(array)[0].__dask_graph__())
if sys.argv[2] == "schedule":
    import time
    from distributed import Client
    local = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": None}
    with Client(**local, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as client:
        held = dask.persist(core, moments)
        while not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.unrunnable)
                                          + len(dask_scheduler.queued)):
            time.sleep(0.1)
"""
# A survey that found nothing would search the whole array, so every chunk is noise here.
LOCAL_GRAPH = """
import sys, numpy as np, zarr, sandwich_dask as sd
empty = zarr.open_array(sys.argv[1], mode="r")
class Noise:
    shape, chunks, dtype, ndim = empty.shape, empty.chunks, empty.dtype, empty.ndim
    def __getitem__(self, region):
        return np.random.default_rng(0).standard_normal(empty[region].shape, "f4")
fit = sd.fit(Noise(), fwhm=2.5, noise="white")
assert fit.summary()["path"] == "local" and len(fit.fitted().dask)
"""


def grow(folder: Path, label: str, shapes: list, chunks: tuple, flags: list, rounds: int) -> list:
    rows, first = [], None
    for shape in shapes:
        source = harness.write_volume(folder / "noisy.zarr", shape, chunks)
        job = {"job": lambda target, source=source: sandwich(source, target, *flags)}
        cost = harness.race(job, folder, rounds)["job"]
        assert harness.noise_left(folder / "0.zarr") < 0.3
        report = folder / "plan.json"
        harness.measure(
            sandwich(source, folder / "none.zarr", *flags, "--dry-run", "--report", report)
        )
        (projected,) = (p["peak_memory"] for p in json.loads(report.read_text())["plans"].values())
        shutil.rmtree(source)
        first = first or cost
        times = [f"{cost.seconds:.1f}", f"{cost.seconds / first.seconds:.2f}"]
        peaks = [
            f"{cost.peak / 1e6:.0f}",
            f"{cost.peak / first.peak:.2f}",
            f"{projected / 1e6:.0f}",
        ]
        rows.append([label, "x".join(map(str, shape)), *times, *peaks])
    return rows


def growth(folder: Path, quick: bool) -> None:
    small, large = (
        ((40, 60, 60), (86, 130, 130)) if quick else ((512, 768, 768), (1103, 1655, 1655))
    )
    knots = ",".join(map(str, plan(zarr.create_array({}, shape=small, dtype="f4")).knots))
    rows = grow(folder, "volume", [small, large], (128,) * 3, ["--knots", knots], 1)
    frame = (64, 128, 128)
    shapes = [(length, *frame) for length in ((2, 20) if quick else (40, 400))]
    in_space = [word for k in (1, 2, 3) for word in ("--dim", f"dim_{k}")]
    rows += grow(folder, "series", shapes, (1, *frame), in_space, 1)
    harness.table(["input", "shape", "seconds", "ratio", "peak MB", "ratio", "projected MB"], rows)


def pinned_cluster(count: int, stack: ExitStack) -> str:
    """The address of a new cluster, with all the threads of each worker on one core."""
    cluster = LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with Client(stack.enter_context(cluster)) as client:
        pids = client.run(os.getpid).values()
    for core, pid in zip(sorted(os.sched_getaffinity(0)), pids, strict=False):
        for thread in psutil.Process(pid).threads():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(thread.id, {core})
    return cluster.scheduler_address


def workers(folder: Path, quick: bool) -> None:
    """The command, on clusters that are already up."""
    shape = (64, 96, 96) if quick else (1024, 768, 768)
    source = harness.write_volume(folder / "workers.zarr", shape, (128,) * 3)
    with ExitStack() as stack:
        one, two = (pinned_cluster(count, stack) for count in (1, 2))
        commands = {
            "1": lambda target: sandwich(source, target, "--scheduler", one),
            "2": lambda target: sandwich(source, target, "--scheduler", two),
        }
        costs = harness.race(commands, folder, 1 if quick else 3)
    assert max(harness.noise_left(folder / f"{i}.zarr") for i in range(2)) < 0.3
    rows = [
        [count, f"{c.seconds:.1f}", f"{costs['1'].seconds / c.seconds:.2f}"]
        for count, c in costs.items()
    ]
    harness.table(["workers", "seconds", "times as fast"], rows)


def terabyte(folder: Path, quick: bool) -> None:
    shape = (1024,) * 3 if quick else (4096, 8192, 8192)
    zarr.create_array(source := folder / "empty.zarr", shape=shape, chunks=(128,) * 3, dtype="f4")
    steps = {
        "--dry-run": sandwich(source, folder / "none.zarr", "--dry-run"),
        "plan, and build both global graphs": python(GRAPHS, source, "build"),
        "survey, and build the local path's graph": python(LOCAL_GRAPH, source),
        "both global graphs, and dask's optimisation": python(GRAPHS, source, "optimise"),
        "plan, and hand the first pass to a scheduler": python(GRAPHS, source, "schedule"),
    }
    costs = {name: harness.measure(command) for name, command in steps.items()}
    rows = [[name, f"{c.seconds:.1f}", f"{c.peak / 1e6:.0f}"] for name, c in costs.items()]
    harness.table([f"{'x'.join(map(str, shape))}, metadata only", "seconds", "peak MB"], rows)


def run(quick: bool) -> None:
    for part in (growth, workers, terabyte):
        if part is not workers or sys.platform == "linux":
            with tempfile.TemporaryDirectory() as folder:
                part(Path(folder), quick)
