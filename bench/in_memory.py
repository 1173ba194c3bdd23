"""NumPy arrays, beside csaps and SciPy. These time the call, as imports would swamp it."""

import functools
import warnings

import numpy as np
from csaps import csaps
from scipy.ndimage import gaussian_filter

import sandwich_dask as sd
from bench import harness


def with_csaps(y: np.ndarray) -> np.ndarray:
    sites = [np.arange(float(n)) for n in y.shape]
    return csaps(sites, y, sites, smooth=0.1)


def run(quick: bool) -> None:
    gaussian = functools.partial(gaussian_filter, sigma=2)
    side = 48 if quick else 256
    cases = [
        ((500, 500), "f8", 57, "csaps", with_csaps),
        ((128, 128, 24), "f8", (35, 35, 12), "csaps", with_csaps),
        ((128, 128, 24), "f8", None, "csaps", with_csaps),
        ((side,) * 3, "f4", side // 2, "gaussian_filter", gaussian),
    ]
    rows = []
    for shape, dtype, knots, peer, smooth in cases:
        truth = harness.signal(shape)
        y = (truth + harness.NOISE * np.random.default_rng(0).standard_normal(shape)).astype(dtype)
        ours = functools.partial(sd.smooth, y, knots=knots)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sd.KnotsWarning)
            calls = {"ours": ours, "peer": functools.partial(smooth, y)}
            mine, theirs = harness.race_calls(calls, 1 if quick else 15).values()
            assert np.std(ours() - truth) < 0.3 * harness.NOISE
        size = "x".join(map(str, shape))
        times = [f"{1e3 * mine:.1f}", peer, f"{1e3 * theirs:.0f}", f"{theirs / mine:.1f}"]
        rows.append([f"{size} {np.dtype(dtype)}", knots or "default", *times])
    harness.table(["array", "knots", "ms", "peer", "peer's ms", "times as fast"], rows)
