import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

from sandwich_dask.errors import InputError, KnotsWarning
from sandwich_dask.models.covariance import fit_covariance
from tests import dense

close = np.testing.assert_allclose
VARIANCES = np.array([1, 0.5, 0.25])


def simulate(n, t, noise=0.5, seed=0):
    """Noisy curves, and the same without their noise."""
    rng = np.random.default_rng(seed)
    waves = np.sqrt(2) * np.array(
        [np.sin(2 * np.pi * t), np.cos(2 * np.pi * t), np.sin(4 * np.pi * t)]
    )
    clean = np.exp(t) + rng.standard_normal((n, 3)) * np.sqrt(VARIANCES) @ waves
    return clean + noise * rng.standard_normal(clean.shape), clean


def assert_same(fit, expected, tolerance=1e-7):
    for name in ("mean", "eigenvalues", "eigenfunctions", "scores", "noise_variance"):
        close(getattr(fit, name), getattr(expected, name), atol=tolerance, err_msg=name)


@pytest.mark.parametrize("knots", [8, 29])
def test_matches_the_dense_formulas_on_uneven_coords(knots):
    t = np.linspace(0, 1, 30) ** 1.3
    curves = simulate(40, t)[0]
    fit = fit_covariance(curves, coords=5 * t, knots=knots, lam=0.3, components=3)
    s, noise = dense.smoother(t, knots, 0.3), fit.noise_variance * np.eye(30)
    root = np.sqrt(np.trapezoid(np.eye(30), 5 * t))
    values, vectors = np.linalg.eigh(root[:, None] * (s @ (np.cov(curves.T) - noise) @ s) * root)
    functions = vectors.T / root
    surface = functions.T * np.maximum(values, 0) @ functions
    close(fit.covariance(), surface, atol=1e-9)
    close(fit.eigenvalues, values[:-4:-1])
    close(fit.total_variance, values[values > 0].sum())
    close(np.abs(fit.eigenfunctions), np.abs(functions[:-4:-1]), atol=1e-9)
    products = fit.eigenfunctions[:, None] * fit.eigenfunctions
    close(np.trapezoid(products, 5 * t), np.eye(3), atol=1e-10)
    weights = np.linalg.solve(surface + noise, fit.eigenfunctions.T) * fit.eigenvalues
    close(fit.scores, (curves - curves.mean(axis=0)) @ weights, atol=1e-8)
    close(fit.mean, dense_gcv_fit(curves.mean(axis=0), t, knots), atol=1e-3)


def dense_gcv_fit(y, t, knots):
    smoothers = [dense.smoother(t, knots, lam) for lam in np.logspace(-3, 4, 400)]
    return min(smoothers, key=lambda s: dense.gcv(y, {0: s})) @ y


@pytest.mark.parametrize("samples", [20, 200])
def test_noise_stays_off_the_diagonal(samples):
    curves, clean = simulate(2000, np.linspace(0, 1, samples), noise=1)
    fit = fit_covariance(curves)
    assert fit.noise_variance == pytest.approx(1, rel=0.05)
    assert abs(np.mean(np.diag(fit.covariance() - np.cov(clean.T)))) < 0.06
    close(fit.eigenvalues[:3], VARIANCES, rtol=0.12)
    assert np.std(fit.mean + fit.scores @ fit.eigenfunctions - clean) < 1.1 * np.sqrt(3 / samples)


def test_lam_is_nearly_the_best_for_the_surface():
    chosen = best = 0
    for seed in range(4):
        curves, clean = simulate(100, np.linspace(0, 1, 50), noise=1, seed=seed)
        fits = [fit_covariance(curves, lam=lam) for lam in [None, *np.logspace(-2, 3, 11)]]
        errors = [np.mean((fit.covariance() - np.cov(clean.T)) ** 2) for fit in fits]
        chosen, best = chosen + errors[0], best + min(errors[1:])
    assert chosen < 1.15 * best


def test_curves_without_noise_keep_their_covariance():
    clean = simulate(30, np.linspace(0, 1, 100))[1]
    fit = fit_covariance(clean)
    assert len(fit.eigenvalues) == 3
    assert fit.noise_variance < 1e-7
    close(fit.covariance(), np.cov(clean.T), atol=1e-4)


def test_identical_curves_have_no_components():
    fit = fit_covariance(np.tile(np.arange(10), (4, 1)))
    assert (fit.noise_variance, fit.scores.shape) == (0, (4, 0))
    close(fit.mean, np.arange(10), atol=1e-10)
    assert not fit.covariance().any()
    assert "eigenvalues none" in repr(fit)


def test_a_large_rough_mean_is_not_taken_for_noise():
    curves = simulate(30, np.linspace(0, 1, 60))[0]
    shifted = curves + 1e6 + 100 * np.random.default_rng(1).standard_normal(60)
    fit, expected = fit_covariance(shifted, knots=15), fit_covariance(curves, knots=15)
    close(fit.covariance(), expected.covariance(), atol=1e-6)
    close(fit.noise_variance, expected.noise_variance)


def test_chunks_do_not_matter_and_are_read_twice(tiny_tasks):
    curves, reads = simulate(24, np.linspace(0, 1, 40))[0], []

    def counted(block):
        reads.append(block.shape)
        return block

    lazy = da.from_array(curves, (10, 15)).map_blocks(counted, meta=np.empty((0, 0)))
    fit, expected = fit_covariance(lazy), fit_covariance(curves)
    assert_same(fit, expected)
    close(fit.covariance(chunks=16).compute(), expected.covariance(), atol=1e-7)
    assert len(reads) == 2 * lazy.npartitions


def test_a_core_that_waits_on_disk(tiny_tasks):
    curves = simulate(24, np.linspace(0, 1, 40))[0]
    with da.core.config.set({"sandwich.memory-cells": 1}):
        assert_same(fit_covariance(zarr.array(curves, chunks=(12, 20))), fit_covariance(curves))


def test_a_hundred_thousand_samples():
    curves, clean = simulate(12, np.linspace(0, 1, 100_000))
    fit = fit_covariance(da.from_array(curves, (6, 30_000)), knots=60)
    assert fit.noise_variance == pytest.approx(0.25, rel=0.01)
    assert fit.covariance().shape == (100_000, 100_000)
    corner = fit.covariance()[50_000:50_005, 20_000:20_005].compute()
    close(corner, np.cov(clean[:, 50_000], clean[:, 20_000])[0, 1], atol=0.02)
    with pytest.raises(InputError, match=r"80.0 GB.*chunks"):
        fit_covariance(curves[:3], knots=60).covariance()


def test_labels_and_descending_coords_set_the_measure():
    t = np.linspace(0, 1, 30)
    curves = simulate(20, t)[0]
    fit = fit_covariance(xr.DataArray(curves[:, ::-1], {"t": 4 * t[::-1]}, ("curve", "t")))
    close(fit.eigenvalues, 4 * fit_covariance(curves).eigenvalues, rtol=1e-6)
    with pytest.raises(ValueError, match="read-only"):
        fit.scores[0] = 0


def test_too_few_knots_warn():
    with pytest.warns(KnotsWarning, match="knots=8"):
        fit_covariance(simulate(50, np.linspace(0, 1, 200), noise=0.05)[0], knots=4)


@pytest.mark.parametrize(
    ("curves", "options", "message"),
    [
        (np.ones(9), {}, "two or more curves"),
        (np.ones((1, 9)), {}, "two or more curves"),
        (np.ones((9, 3)), {}, "too short"),
        (np.where(np.eye(3, 9, 4), np.nan, 1), {}, "column 4"),
        (np.ma.masked_array(np.ones((3, 9)), np.eye(3, 9, 2)), {}, "column 2"),
        (np.ones((3, 9)), {"coords": range(8)}, "Give 9"),
        (np.ones((3, 9)), {"components": 0.9}, "whole number"),
        (np.ones((3, 9)), {"lam": -1}, "not negative"),
    ],
)
def test_bad_input_is_explained(curves, options, message):
    with pytest.raises(InputError, match=message):
        fit_covariance(curves, **options)
