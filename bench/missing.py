"""Data with holes, beside complete data of the same shape."""

import functools
import math
import tempfile
import timeit
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from scipy.ndimage import gaussian_filter

import sandwich_dask as sd
from bench import brain, harness
from bench.harness import sandwich

MISSING = 0.3


def run(quick: bool) -> None:
    real_masks(quick)
    tiled_brain(quick)
    compare(quick)
    grow(quick)


def real_masks(quick: bool) -> None:
    """``sd.smooth`` in memory, with no option but the mask. It must converge."""
    rows = []
    for name, values, mask in _masked_fields():
        part = tuple(slice(None, None, 1 + quick * (values.size > 2**20)) for _ in values.shape)
        values, mask, seconds = values[part], mask[part], []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sd.errors.SandwichWarning)
            warnings.simplefilter("error", sd.errors.ConvergenceWarning)
            for given in (None, mask):
                call = functools.partial(sd.smooth, values, mask=given)
                seconds.append(min(timeit.repeat(call, number=1, repeat=1 if quick else 2)))
        shape, times = " x ".join(map(str, values.shape)), f"{seconds[1] / seconds[0]:.1f}"
        rows.append([name, shape, f"{1 - mask.mean():.0%}", f"{seconds[1]:.2f}", times])
    harness.table(["data", "shape", "missing", "seconds", "times complete"], rows)


def _masked_fields() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    import iris_sample_data
    import xarray as xr
    from nilearn.datasets import load_mni152_template

    rng = np.random.default_rng(0)
    path = f"{iris_sample_data.path}/ostia_monthly.nc"
    sea = xr.load_dataset(path, decode_timedelta=False)["surface_temperature"]
    yield "sea temperature, OSTIA", sea.fillna(sea.mean()).values, sea.notnull().values

    def relief(width: float) -> np.ndarray:
        field = gaussian_filter(rng.standard_normal((180, 360)), width, mode="wrap")
        return field / field.std()

    depth, north, east = np.ogrid[0:1:33j, -1:1:180j, 0:1:360j]
    floor = relief(16) + 0.4 * relief(5) + 0.15 * relief(1.5)
    water = floor > np.quantile(floor, 0.3 + 0.55 * depth.ravel() ** 2)[:, None, None]
    heat = 25 * np.exp(-3 * depth) * np.cos(1.4 * north) ** 2
    heat = heat + np.exp(-2 * depth) * (relief(8) + np.sin(12 * east))
    yield "simulated ocean and sea floor", rng.normal(heat, 0.3).astype("f4"), water

    head = np.asarray(load_mni152_template(resolution=1).dataobj, "f4", order="C")
    head /= head.max()
    yield "MNI152", head, _brain_mask() > 0
    yield "MNI152 with noise", rng.normal(head, brain.NOISE).astype("f4"), _brain_mask() > 0


def tiled_brain(quick: bool) -> None:
    """The headline job, on the local path, with the brain's mask tiled like it."""
    shape, chunks = ((2112, 32, 32), (64, 32, 32)) if quick else ((512, 768, 768), (128,) * 3)
    inside = brain.tiled([slice(n) for n in shape], _brain_mask()[35:163, 52:180, 20:148])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = brain.write(folder / "noisy.zarr", shape, chunks)
        mask = _write(folder / "mask.zarr", da.from_array(inside, chunks, name=False))
        commands: dict[str, Callable[[Path], Sequence[Any]]] = {
            "complete": lambda target: sandwich(source, target),
            f"{1 - inside.mean():.0%} masked": lambda target: sandwich(
                source, target, "--mask", mask
            ),
        }
        costs = harness.race(commands, folder, 1)
        region = brain.sample(shape)
        truth = np.where(inside[region], brain.tiled(region), np.nan)
        left = [
            brain.rmse(zarr.open_array(folder / f"{i}.zarr")[region], truth) / brain.NOISE
            for i in range(2)
        ]
    _report("tiled brain", costs, left)


def compare(quick: bool) -> None:
    shape, chunks = ((96, 112, 112), (48,) * 3) if quick else ((512, 768, 768), (128,) * 3)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = harness.write_volume(folder / "noisy.zarr", shape, chunks)
        speckled = write_speckled(folder / "speckled.zarr", source)
        mask = write_brain(folder / "brain.zarr", shape, chunks)
        commands: dict[str, Callable[[Path], Sequence[Any]]] = {
            "complete": lambda target: sandwich(source, target),
            f"{MISSING:.0%} NaN at random": lambda target: sandwich(speckled, target),
            "brain-shaped mask": lambda target: sandwich(source, target, "--mask", mask),
        }
        costs = harness.race(commands, folder, 1 if quick else 3)
        middle = shape[0] // 2
        truth = harness.signal(shape, [slice(middle, middle + 1)])[0]
        errors = [zarr.open_array(folder / f"{i}.zarr")[middle] - truth for i in range(3)]
        holes = [np.isnan(zarr.open_array(speckled)[middle]), zarr.open_array(mask)[middle] == 0]
    left = [np.sqrt(np.nanmean(error**2)) / harness.NOISE for error in errors]
    _report("smooth field", costs, left)
    for error, expected in zip(errors[1:], holes, strict=True):
        assert np.array_equal(np.isnan(error), expected), "the holes should come back as NaN"


def _report(title: str, costs: Mapping[str, Any], left: Sequence[float]) -> None:
    rows = [
        [
            name,
            f"{c.seconds:.1f}",
            f"{c.seconds / costs['complete'].seconds:.1f}",
            f"{c.peak / 1e6:.0f}",
            f"{share:.3f}",
        ]
        for (name, c), share in zip(costs.items(), left, strict=True)
    ]
    harness.table([title, "seconds", "times complete", "peak MB", "noise left"], rows)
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
    mask = _brain_mask()
    for k, n in enumerate(shape):
        mask = mask.take(np.arange(n) * mask.shape[k] // n, axis=k)
    return _write(path, da.from_array(mask, tuple(chunks), name=False))


def _brain_mask() -> np.ndarray:
    from nilearn.datasets import load_mni152_brain_mask

    return np.asarray(load_mni152_brain_mask(resolution=1).dataobj, "u1", order="C")


def _write(path: Path, array: da.Array) -> Path:
    target = zarr.create_array(path, shape=array.shape, chunks=array.chunksize, dtype=array.dtype)
    da.store(array, target, lock=False)
    return path
