"""Every pair of features, through a job: it gives the dense formula's result, or is refused."""

import itertools

import dask
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import sandwich_dask as sd
from tests import dense

RNG = np.random.default_rng(0)
DATA = np.stack([dense.noisy((12, 14), sd, seed) for seed, sd in enumerate((0.3, 0.5))])
DIMS = ("run", "y", "x")
FEATURES = {
    "mask": {"mask": RNG.random((12, 14)) > 0.2},
    "weights": {"weights": RNG.uniform(0.5, 2, DATA.shape)},
    "robust": {"robust": True},
    "per": {"per": "run"},
    "period": {"period": {"x": 14}},
    "fwhm": {"fwhm": {"x": 3}},
    "smoothing-spline": {"basis": "smoothing-spline"},
    "cv": {"criterion": "cv"},
    "standard_error": {},
    "derivative": {},
    "chunked core": {},
    "resume": {},
}
REFUSED = set(itertools.product(["mask", "weights", "robust"], ["cv"]))


def interrupt(label, done, total):
    if label.startswith("write") and done > total // 2:
        raise KeyboardInterrupt


def spline(n, knots, lam, classical, periodic):
    """B, its derivative and ``B'B + lam D'D``, for one axis."""
    step = (n if periodic else n - 1) / knots
    columns = np.arange(knots + 3) % (knots if periodic else knots + 3)
    splines = BSpline(step * np.arange(-3, knots + 4), np.eye(columns.max() + 1)[columns], 3)
    if classical:
        points = np.add.outer(np.arange(knots), (1 + np.array([-1, 1]) / np.sqrt(3)) / 2)
        root = splines(points.ravel(), 2) / np.sqrt(2)
    else:
        root = np.diff(splines.c, 2, axis=0)[: knots if periodic else None]
    b = splines(np.arange(n))
    return b, splines(np.arange(n), 1), b.T @ b + lam * root.T @ root


def formula(fit, run, options, weights):
    """One run's fitted values, slopes along x and variances over sigma**2, at the fit's lam."""
    (by, _, whole_y), (bx, slope, whole_x) = (
        spline(n, knots, np.broadcast_to(lam, 2)[run], "basis" in options, periodic)
        for n, knots, lam, periodic in zip(
            (12, 14), fit.knots, fit.lam, (False, "period" in options), strict=True
        )
    )
    b, w = np.kron(by, bx), weights.ravel()
    inverse = np.linalg.pinv((b.T * (w - 1)) @ b + np.kron(whole_y, whole_x), 1e-15)
    theta = inverse @ b.T @ (w * DATA[run].ravel())
    found = b @ theta, np.kron(by, slope) @ theta, np.sum(b @ inverse * b, 1)
    return np.reshape(found, (3, 12, 14))


def distance(found, expected):
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    return np.sqrt(np.nanmean((found - expected) ** 2))


@pytest.mark.parametrize("pair", list(itertools.combinations(FEATURES, 2)), ids="+".join)
def test_pair(pair, tmp_path):
    source, target = tmp_path / "in.zarr", tmp_path / "out.zarr"
    zarr.create_array(source, data=DATA, chunks=(2, 6, 14), dimension_names=DIMS)
    options = FEATURES[pair[0]] | FEATURES[pair[1]]
    extras = {"standard_error": True, "derivative": {"x": 1}}
    job = options | {"dim": ("y", "x")} | {name: extras[name] for name in pair if name in extras}
    if pair in REFUSED:
        for chunk in (source / "c").rglob("0"):
            if chunk.is_file():
                chunk.write_bytes(b"not to be read")
        with pytest.raises(sd.InputError, match=f"(?=.*{pair[0]})(?=.*{pair[1]})"):
            sd.smooth_store(source, target, **job)
        return

    settings = {"sandwich.task-cells": 1, "scheduler": "sync"}
    if "chunked core" in pair:
        settings |= {
            "sandwich.block-cells": 120,
            "sandwich.gather-cells": 0,
            "sandwich.memory-cells": 0,
        }
    with dask.config.set(settings):
        if "resume" in pair:
            with pytest.raises(KeyboardInterrupt):
                sd.smooth_store(source, target, **job, progress=interrupt)
        report = sd.smooth_store(source, target, **job)
    assert report.fits_resumed == ("resume" in pair)

    fit = sd.fit(DATA, ("y", "x"), dims=DIMS, **options)
    weights = given = np.ones(DATA.shape) * options.get("mask", 1) * options.get("weights", 1)
    if "robust" in pair:
        sizes = np.abs(DATA - fit.fitted()) * np.sqrt(given)
        scale = np.nanmedian(sizes, (1, 2) if "per" in pair else None, keepdims=True) / 0.6745
        weights = given * (1 - np.fmin(sizes / (4.685 * scale), 1) ** 2) ** 2
    exact = np.stack([formula(fit, run, options, weights[run]) for run in range(2)], 1)
    fitted, slopes, variances = np.where(given > 0, exact, np.nan)
    # Reweighting stops once the scale has settled, which is a little short of the fixed point.
    slack = 0.012 if "robust" in pair else 1e-3 if {"mask", "weights"} & {*pair} else 1e-5
    written = zarr.open_array(target)[:]
    assert_allclose(written, fit.fitted(), atol=min(slack, 3e-3))
    assert distance(written, fitted) < slack
    if "standard_error" in pair:
        written = zarr.open_array(tmp_path / "out_standard_error.zarr")[:]
        pooled = (1, 2) if "per" in pair else None
        rss = np.nansum(weights * (DATA - fitted) ** 2, pooled, keepdims=True)
        spare = np.nansum((weights > 0) - weights * variances, pooled, keepdims=True)
        expected = np.sqrt(rss / spare * variances / (0.7578 if "robust" in pair else 1))
        assert distance(written / expected, 0 * expected + 1) < 10 * slack
    if "derivative" in pair:
        assert distance(zarr.open_array(tmp_path / "out_derivative.zarr")[:], slopes) < slack
