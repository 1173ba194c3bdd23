"""A specimen in a store that is otherwise empty, and what each empty chunk adds to the job."""

import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from scipy.ndimage import gaussian_filter

from bench import brain, harness
from bench.harness import sandwich

# The size in chunks of the specimen, of its store, and of one that is ten times as large.
SPECIMEN, STORE, LARGE = (2, 2, 3), (4, 6, 6), (9, 13, 13)


def run(quick: bool) -> None:
    side, large, rounds = (32, (5, 6, 6), 1) if quick else (128, LARGE, 3)
    place = tuple(slice(side, side * (1 + n)) for n in SPECIMEN)
    truth = brain.tiled(place)
    noisy = np.random.default_rng(0).normal(truth, brain.NOISE).astype("f4")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def store(
            chunks: Sequence[int], fill: float, values: Any = noisy, whole: bool = False
        ) -> Path:
            path = Path(tempfile.mkdtemp(dir=folder), "in.zarr")
            layout = {
                "shape": [side * n for n in chunks],
                "chunks": (side,) * 3,
                "fill_value": fill,
            }
            array = zarr.create_array(path, dtype=values.dtype, **layout)
            if whole:
                array.with_config({"write_empty_chunks": True})[...] = fill
            array[place] = values
            return path

        full = brain.write(folder / "full.zarr", [side * n for n in STORE], (side,) * 3)
        mask, zeros = store(STORE, 0, np.ones(truth.shape, "u1")), store(STORE, 0)
        jobs = {
            "the tiled brain throughout": [full],
            "never written, NaN": [store(STORE, math.nan)],
            "never written, NaN, ten times as many": [store(large, math.nan)],
            "never written, zero": [zeros],
            "never written, zero, ten times as many": [store(large, 0)],
            "never written, zero, `--missing 0`": [zeros, "--missing", 0],
            "written as NaN": [store(STORE, math.nan, whole=True)],
            "data, outside `--mask`": [full, "--mask", mask],
        }
        commands = {
            label: lambda target, job=job: sandwich(job[0], target, *job[1:])
            for label, job in jobs.items()
        }
        costs = harness.race(commands, folder, rounds, pause=not quick)
        results = [zarr.open_array(folder / f"{i}.zarr")[place] for i in range(len(jobs))]

    inner = (slice(side // 4, -side // 4),) * 3
    sigma, _ = brain.oracle(noisy, truth)
    best = brain.rmse(gaussian_filter(noisy, sigma)[inner], truth[inner])
    errors = [brain.rmse(result[inner], truth[inner]) / best for result in results]
    first = next(iter(costs.values())).seconds
    rows = [
        [
            label,
            f"{c.seconds:.1f}",
            f"{c.seconds / first:.2f}",
            f"{c.peak / 1e6:.0f}",
            f"{error:.2f}",
        ]
        for (label, c), error in zip(costs.items(), errors, strict=True)
    ]
    harness.table(["the other chunks", "seconds", "ratio", "peak MB", "error / oracle"], rows)

    each, added = first / math.prod(STORE), math.prod(large) - math.prod(STORE)
    for label in ("never written, NaN", "never written, zero"):
        cost = (costs[f"{label}, ten times as many"].seconds - costs[label].seconds) / added
        print(f"One more chunk, {label}: {1000 * cost:.1f} ms, or {cost / each:.1%} of a full one.")
    print()
    # In an array too small to be surveyed, GCV also serves the cliff where undeclared zeros begin.
    judged = [e for e, job in zip(errors, jobs, strict=True) if not (quick and "zero" in job)]
    assert max(judged) < 1.05, "empty chunks should cost no accuracy"
