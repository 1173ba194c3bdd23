"""``sandwich demo``: smooth a noisy volume whose truth is known, store to store."""

from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask.config
import numpy as np
import zarr
from numpy.typing import NDArray

from sandwich_dask.cli.commands.smooth import run_job
from sandwich_dask.cli.console import Console
from sandwich_dask.cli.status import ExitStatus
from sandwich_dask.errors import InputError

_SHAPE = (96, 128, 128)
_CHUNKS = (48, 64, 64)
_NOISE_SD = 0.5


def demo(console: Console, keep: str | None = None, **options: Any) -> ExitStatus:
    with nullcontext(keep) if keep else TemporaryDirectory(prefix="sandwich-") as folder:
        source, target = Path(folder, "noisy.zarr"), Path(folder, "smooth.zarr")
        if source.exists() or target.exists() or Path(folder).is_file():
            raise InputError(f"--keep: {folder} is in use. Give a new folder.")
        truth = _ball_in_shell()
        noisy = (truth + np.random.default_rng(0).normal(0, _NOISE_SD, _SHAPE)).astype(np.float32)
        zarr.create_array(source, data=noisy, chunks=_CHUNKS, dimension_names=("z", "y", "x"))
        console.result(f"Made {source}: a ball within a shell, plus noise of sd {_NOISE_SD}")

        # A cluster named by DASK_SCHEDULER_ADDRESS may not see this folder.
        with dask.config.set({"scheduler-address": None}):
            run_job(console, source=source, target=target, **options)
        smoothed = zarr.open_array(target, mode="r")[...]

    before, after = (np.sqrt(np.mean((values - truth) ** 2)) for values in (noisy, smoothed))
    console.result(
        f"Error against the truth (RMSE): {before:.3f} before, {after:.3f} after", always=True
    )
    if not keep:
        console.result("The stores were temporary. Add --keep FOLDER to look at them.")
    return ExitStatus.DONE


def _ball_in_shell() -> NDArray[Any]:
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in _SHAPE), indexing="ij", sparse=True)
    radius = np.sqrt(z**2 + y**2 + x**2)
    volume: NDArray[Any] = np.exp(-(((radius - 0.7) / 0.12) ** 2)) + np.exp(-((radius / 0.2) ** 2))
    return volume
