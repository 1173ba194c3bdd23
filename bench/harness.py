"""Timing whole processes and single calls, and making the volume that they work on."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

NOISE = 0.2
RESULTS = Path(__file__).parent / "results"

# A virtual machine may return freed pages to its host within seconds. Until then they are several
# times cheaper to write to, which would favour a copy over a job that reads everything first.
_SETTLE_SECONDS = 5

# A child inherits its parent's peak memory, so a small process has to start it.
_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=sys.stderr)
_, status, usage = os.wait4(child.pid, 0)
peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print([time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak])
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak: float  # resident bytes


def measure(command: Sequence[Any]) -> Cost:
    """Run one whole process."""
    # A job syncs its result, and would wait for all that earlier rivals left unwritten.
    os.sync()
    launch = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)]
    done = subprocess.run(launch, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    return Cost(*json.loads(done.stdout))


def python(code: str, *arguments: Any) -> list[Any]:
    return [sys.executable, "-c", code, *arguments]


def sandwich(source: Path, target: Path, *flags: Any) -> list[Any]:
    return [sys.executable, "-m", "sandwich_dask", "smooth", source, target, *flags]


def race(
    commands: Mapping[str, Callable[[Path], Sequence[Any]]],
    folder: Path,
    rounds: int,
    pause: bool = True,
) -> dict[str, Cost]:
    """Each command's median time and highest peak, taking turns so that drift hits all alike.

    A command is given its target, and its last result is left at ``folder / f"{i}.zarr"``.
    """
    costs: dict[str, list[Cost]] = {name: [] for name in commands}
    for _ in range(rounds):
        for i, (name, command) in enumerate(commands.items()):
            if (target := folder / f"{i}.zarr").exists():
                shutil.rmtree(target)
                time.sleep(_SETTLE_SECONDS * pause)
            costs[name].append(measure(command(target)))
    return {
        name: Cost(
            statistics.median(run.seconds for run in runs),
            statistics.median(run.cpu_seconds for run in runs),
            max(run.peak for run in runs),
        )
        for name, runs in costs.items()
    }


def race_calls(calls: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each call's median seconds, after one round to warm up."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(runs[1:]) for name, runs in seconds.items()}


def signal(shape: Sequence[int], region: Sequence[slice] = ()) -> np.ndarray:
    """A smooth float32 field of sd about 0.5, or one region of it."""
    parts = [*region, *[slice(None)] * (len(shape) - len(region))]
    lines = [np.linspace(0, 1, n, dtype="f4")[part] for n, part in zip(shape, parts, strict=True)]
    grids = np.meshgrid(*lines, indexing="ij", sparse=True)
    waves = bump = np.float32(1)
    for k, g in enumerate(grids):
        waves, bump = waves * np.sin((14 + 5 * k) * g + k), bump * np.exp(-30 * (g - 0.4) ** 2)
    return waves + 2 * bump


def write_volume(path: Path, shape: Sequence[int], chunks: Sequence[int]) -> Path:
    """``signal`` plus noise of sd ``NOISE``, with Zarr's default codec."""

    def block(noise: np.ndarray, block_info: Any = None) -> np.ndarray:
        return (
            signal(shape, [slice(*span) for span in block_info[0]["array-location"]])
            + NOISE * noise
        )

    noise = da.random.default_rng(0).standard_normal(shape, chunks=tuple(chunks), dtype="f4")
    target = zarr.create_array(path, shape=tuple(shape), chunks=tuple(chunks), dtype="f4")
    da.store(noise.map_blocks(block, meta=np.empty((0,) * len(shape), "f4")), target, lock=False)
    return path


def noise_left(path: Path) -> float:
    """The RMSE of a smoothed ``write_volume`` on its middle slice, over the noise sd."""
    result = zarr.open_array(path, mode="r")
    middle = (slice(result.shape[0] // 2, result.shape[0] // 2 + 1),)
    return float(np.sqrt(np.mean((result[middle] - signal(result.shape, middle)) ** 2))) / NOISE


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
