"""The main job with holes, beside the same job on complete data."""

import math
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from bench import harness
from bench.harness import sandwich

MISSING = 0.3


def run(quick: bool) -> None:
    compare(quick)
    grow(quick)


def compare(quick: bool) -> None:
    shape, chunks = ((96, 112, 112), (48,) * 3) if quick else ((512, 768, 768), (128,) * 3)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = harness.write_volume(folder / "noisy.zarr", shape, chunks)
        speckled = write_speckled(folder / "speckled.zarr", source)
        brain = write_brain(folder / "brain.zarr", shape, chunks)
        commands: dict[str, Callable[[Path], Sequence[Any]]] = {
            "complete": lambda target: sandwich(source, target),
            f"{MISSING:.0%} NaN at random": lambda target: sandwich(speckled, target),
            "brain-shaped mask": lambda target: sandwich(source, target, "--mask", brain),
        }
        costs = harness.race(commands, folder, 1 if quick else 3)
        middle = shape[0] // 2
        truth = harness.signal(shape, [slice(middle, middle + 1)])[0]
        errors = [zarr.open_array(folder / f"{i}.zarr")[middle] - truth for i in range(3)]
        holes = [np.isnan(zarr.open_array(speckled)[middle]), zarr.open_array(brain)[middle] == 0]
    left = [np.sqrt(np.nanmean(error**2)) / harness.NOISE for error in errors]
    harness.table(
        ["data", "seconds", "times complete", "peak MB", "noise left"],
        [
            [
                name,
                f"{c.seconds:.1f}",
                f"{c.seconds / costs['complete'].seconds:.1f}",
                f"{c.peak / 1e6:.0f}",
                f"{share:.3f}",
            ]
            for (name, c), share in zip(costs.items(), left, strict=True)
        ],
    )
    for error, expected in zip(errors[1:], holes, strict=True):
        assert np.array_equal(np.isnan(error), expected), "the holes should come back as NaN"
    assert max(left) < 1.5 * left[0], "holes should cost little accuracy"


def grow(quick: bool) -> None:
    """Eight times the cells with the same knots, and the smaller job on a local cluster."""
    small, chunks = ((96, 112, 112), (48,) * 3) if quick else ((256,) * 3, (128,) * 3)
    large = tuple(2 * n for n in small)
    rows = []
    jobs = [(small, ()), (small, ("--workers", 2)), *([] if quick else [(large, ())])]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for i, (shape, flags) in enumerate(jobs):
            source = folder / f"speckled-{shape[0]}.zarr"
            if not source.exists():
                write_speckled(source, harness.write_volume(folder / f"noisy-{i}", shape, chunks))
            cost = harness.measure(sandwich(source, folder / f"{i}.zarr", "--knots", 64, *flags))
            # The peak of a cluster would be that of its largest process alone.
            where, peak = ("2 workers", "-") if flags else ("threads", f"{cost.peak / 1e6:.0f}")
            bits = f"{math.prod(shape) / 8e6:.0f}"
            rows.append([" x ".join(map(str, shape)), where, f"{cost.seconds:.1f}", peak, bits])
        threads, cluster = (zarr.open_array(folder / f"{i}.zarr")[:] for i in range(2))
    harness.table([f"{MISSING:.0%} NaN, 64 knots", "on", "seconds", "peak MB", "mask MB"], rows)
    np.testing.assert_allclose(cluster, threads, atol=1e-3 * harness.NOISE)


def write_speckled(path: Path, source: Path) -> Path:
    """The volume, with NaN at random cells."""
    volume = da.from_zarr(source)
    draws = da.random.default_rng(1).random(volume.shape, chunks=volume.chunks, dtype="f4")
    return _write(path, da.where(draws < MISSING, np.float32("nan"), volume))


def write_brain(path: Path, shape: Sequence[int], chunks: Sequence[int]) -> Path:
    """The MNI152 brain mask, stretched to ``shape``. It holds 22% of the cells."""
    from nilearn.datasets import load_mni152_brain_mask

    mask = np.asarray(load_mni152_brain_mask(resolution=1).dataobj, "u1")
    for k, n in enumerate(shape):
        mask = mask.take(np.arange(n) * mask.shape[k] // n, axis=k)
    return _write(path, da.from_array(mask, tuple(chunks), name=False))


def _write(path: Path, array: da.Array) -> Path:
    target = zarr.create_array(path, shape=array.shape, chunks=array.chunksize, dtype=array.dtype)
    da.store(array, target, lock=False)
    return path
