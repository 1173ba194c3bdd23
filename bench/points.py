"""Binning 10^8 scattered points, and the covariance of curves of 100,000 samples."""

import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import dask
import dask.array as da
import numpy as np

import sandwich_dask as sd
from bench import harness

NOISE = 0.5
VARIANCES = np.array([1, 0.5, 0.25])
_CHUNK = 2**21  # numbers


def surface(x: np.ndarray) -> np.ndarray:
    return np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1])


def simulated(
    block: Callable[..., np.ndarray], shape: tuple, chunks: tuple, reads: list
) -> da.Array:
    """An array whose chunks are made as they are read, and counted in ``reads``."""

    def make(block_info: dict) -> np.ndarray:
        info = block_info[None]
        reads.append(1)
        spans = [slice(*span) for span in info["array-location"]]
        return block(np.random.default_rng([1, *info["chunk-location"]]), *spans)

    return da.map_blocks(
        make, chunks=da.core.normalize_chunks(chunks, shape), meta=np.empty((0, 0))
    )


def points(n: int) -> dict[str, float]:
    def block(rng: np.random.Generator, rows: slice, _: slice) -> np.ndarray:
        x = rng.random((rows.stop - rows.start, 2))
        return np.column_stack([x, surface(x) + NOISE * rng.standard_normal(len(x))])

    table = simulated(block, (n, 3), (_CHUNK // 2, 3), reads := [])
    fit = sd.fit_points(table[:, :2], table[:, 2])
    new = np.random.default_rng(0).random((10_000, 2))
    error = float(np.sqrt(np.mean((fit.predict(new) - surface(new)) ** 2)))
    assert fit.used == n
    assert error < 2 * NOISE * np.sqrt(fit.edf / n), f"the RMSE is {error}"
    return {"reads": len(reads) / table.npartitions, "noise": fit.sigma, "error": error}


def covariance(n: int, samples: int) -> dict[str, float]:
    t = np.linspace(0, 1, samples)
    waves = np.sqrt(2) * np.sin(np.pi * np.outer([1, 2, 3], t))
    scores = np.random.default_rng(0).standard_normal((n, 3)) * np.sqrt(VARIANCES)

    def block(rng: np.random.Generator, rows: slice, columns: slice) -> np.ndarray:
        clean = scores[rows] @ waves[:, columns]
        return clean + NOISE * rng.standard_normal(clean.shape)

    curves = simulated(block, (n, samples), (100, _CHUNK // 100), reads := [])
    fit = sd.fit_covariance(curves)
    np.testing.assert_allclose(
        fit.eigenvalues, np.linalg.eigvalsh(np.cov(scores.T))[::-1], rtol=0.01
    )
    restored = fit.mean + fit.scores[:10] @ fit.eigenfunctions
    error = float(np.sqrt(np.mean((restored - scores[:10] @ waves) ** 2)))
    return {
        "reads": len(reads) / curves.npartitions,
        "noise": fit.noise_variance**0.5,
        "error": error,
    }


def run(quick: bool) -> None:
    counts = [3 * 10**6] if quick else [10**7, 10**8]
    jobs = [(f"{n:,} points in 2-D", 1, "points", n) for n in counts]
    n = 40 if quick else 2000
    jobs.append((f"{n:,} curves of 100,000 samples", 2, "covariance", n, 100_000))
    rows = []
    for name, passes, *job in jobs:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "result.json"
            cost = harness.measure([sys.executable, "-m", "bench.points", path, *job])
            result = json.loads(path.read_text())
        figures = [f"{result['reads']:g}", f"{result['noise']:.4f}", f"{result['error']:.5f}"]
        rows.append(
            [
                name,
                f"{cost.seconds:.1f}",
                f"{cost.cpu_seconds:.1f}",
                f"{cost.peak / 1e6:.0f}",
                *figures,
            ]
        )
        assert result["reads"] == passes, rows[-1]
        assert abs(result["noise"] / NOISE - 1) < 0.01, rows[-1]
        assert cost.peak < 1e9, rows[-1]
    print(f"Whole processes on two threads. Times include simulating the data; noise sd {NOISE}.\n")
    harness.table(
        ["work", "seconds", "CPU seconds", "peak MB", "reads", "noise found", "RMSE"], rows
    )


if __name__ == "__main__":
    target, job, *sizes = sys.argv[1:]
    with dask.config.set(num_workers=2):
        figures = {"points": points, "covariance": covariance}[job](*map(int, sizes))
    Path(target).write_text(json.dumps(figures))
