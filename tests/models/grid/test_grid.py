from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import sandwich_dask as sd
from tests import dense

DATA = Path(__file__).parents[2] / "data"


@pytest.mark.filterwarnings("ignore::sandwich_dask.KnotsWarning")
@pytest.mark.parametrize("name", ["fbps_f1_20x30", "fbps_f2_60x80", "hero_3d_extended"])
@pytest.mark.parametrize("lazy", [False, True])
def test_matches_r(name, lazy, tiny_tasks):
    r = np.load(DATA / f"{name}.npz")
    y = da.from_array(r["y"], 11) if lazy else r["y"]
    coords = [r[f"x{k}"] for k in range(y.ndim)]
    knots = [len(r[f"knots{k}"]) - 7 for k in range(y.ndim)]
    fit = sd.fit(y, coords=coords, knots=knots, lam=r["lam"])
    assert_allclose(fit.fitted(), r["fitted"], atol=1e-8, rtol=0)
    assert_allclose([fit.edf, fit.gcv * y.size], [r["trace"], r["gcv"]], rtol=1e-8)
    chosen = sd.fit(y, coords=coords, knots=knots).lam
    assert_allclose(chosen, r["lam_optim" if "lam_optim" in r else "lam"], rtol=0.01)


@pytest.mark.parametrize("seed", range(60))
def test_any_shape_chunks_and_options_match_the_kronecker_formula(seed, tiny_tasks):
    rng = np.random.default_rng(seed)
    ndim = rng.integers(1, 5)
    shape = tuple(rng.integers(1, [40, 17, 9, 6][ndim - 1], ndim))
    axes = tuple(rng.permutation(ndim)[: rng.integers(1, ndim + 1)])
    coords = [rng.choice([-1, 1]) * np.cumsum(rng.uniform(0.1, 2, shape[k])) for k in axes]
    knots, degree = rng.integers(1, 14, len(axes)), rng.integers(1, 5, len(axes))
    order, lam = rng.integers(1, 4, len(axes)), 10 ** rng.uniform(-3, 3, len(axes))
    y = rng.standard_normal(shape)
    matrices = [np.eye(n) for n in shape]
    for i, k in enumerate(axes):
        matrices[k] = dense.smoother(coords[i], knots[i], lam[i], degree[i], order[i])
    smoother = dense.kron(matrices)
    expected = (smoother @ y.ravel()).reshape(shape)

    lazy = da.from_array(y, tuple(int(rng.integers(1 + n // 6, n + 1)) for n in shape))
    with dask.config.set({"sandwich.memory-cells": [0, 2**26][seed % 2]}):
        for array in (y, np.asfortranarray(y), lazy):
            fit = sd.fit(
                array, axes, coords=coords, knots=knots, degree=degree, penalty_order=order, lam=lam
            )
            assert_allclose(fit.fitted(), expected, atol=1e-8)
            assert_allclose(fit.edf, np.trace(smoother), rtol=1e-8)
            assert_allclose(fit.rss, np.sum((y - expected) ** 2), atol=1e-8)
    assert fit.fitted().chunks == lazy.chunks


@pytest.mark.parametrize("fixed", [None, 3.0])
def test_chosen_lam_minimises_dense_gcv(fixed):
    y = dense.noisy((25, 3, 30))

    def score(log_lam):
        lams = (np.exp(log_lam[0]), fixed or np.exp(log_lam[1]))
        pairs = zip((0, 2), lams, strict=True)
        return dense.gcv(y, {k: dense.smoother(np.arange(y.shape[k]), 99, v) for k, v in pairs})

    fit = sd.fit(y, (0, 2), lam=(None, fixed))
    best = minimize(score, [2, 2], method="Nelder-Mead", options={"xatol": 1e-4, "fatol": 1e-12})
    assert_allclose(fit.lam, [np.exp(best.x[0]), fixed or np.exp(best.x[1])], rtol=1e-3)
    assert_allclose(fit.gcv, best.fun, rtol=1e-9)
    assert_allclose(fit.sigma, 0.3, rtol=0.05)


@pytest.mark.parametrize(("ripple", "winner"), [(0.17, 1), (0.24, 0)])
def test_the_lower_of_two_minima_is_found(ripple, winner):
    x = np.arange(400)
    y = np.sin(x / 60) + ripple * np.sin(x / 2) + np.random.default_rng(1).normal(0, 0.3, 400)
    lams = np.logspace(-1, 6, 22)
    scores = np.array([sd.fit(y, lam=lam).gcv for lam in lams])
    dips = 1 + np.flatnonzero((scores[1:-1] < scores[2:]) & (scores[1:-1] < scores[:-2]))
    assert len(dips) == 2
    assert dips[winner] == np.argmin(scores)
    assert sd.fit(y).gcv <= scores.min()


def test_one_uneven_curve_is_not_interpolated_by_chance():
    y, x = dense.noisy((40,)), np.cumsum(np.random.default_rng(0).integers(1, 5, 40))
    fit = sd.fit(y, coords=x)
    assert sd.fit(y, coords=x, lam=1e-8).gcv < fit.gcv
    assert fit.edf < 15


def test_a_condensed_core_gives_the_exact_rss_even_under_a_strong_signal():
    y = dense.noisy((300, 280), sd=1e-3)
    fit = sd.fit(y)
    assert_allclose(fit.rss, np.sum((y - fit.fitted()) ** 2), rtol=1e-6)
    assert_allclose(fit.sigma, 1e-3, rtol=0.02)


def test_a_bright_voxel_keeps_its_sum():
    y = np.zeros((9, 10, 11), np.uint8)
    y[4, 5, 5] = 200
    for result in (sd.smooth(y), sd.smooth(y, lam=1)):
        assert result.dtype == np.float32
        assert_allclose(result.sum(), 200, rtol=1e-5)


@pytest.mark.parametrize(
    ("dtype", "out"),
    [
        (">u2", "f4"),
        ("?", "f4"),
        ("f2", "f4"),
        ("i2", "f4"),
        (">f4", "f4"),
        ("i4", "f8"),
        ("u8", "f8"),
    ],
)
def test_every_dtype_matches_its_float64_copy(dtype, out, tiny_tasks):
    y = dense.noisy((20, 24))
    y = {">u2": 65000 + 100 * y, "?": y > 0}.get(dtype, 500 + 100 * y).astype(dtype)
    expected = sd.fit(y.astype(float))
    for array in (y, da.from_array(y, 9)):
        fit = sd.fit(array)
        assert fit.fitted().dtype == np.asarray(fit.fitted()).dtype == out
        assert_allclose(fit.lam, expected.lam, rtol=1e-6)
        assert_allclose(fit.fitted(), expected.fitted(), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("knots", [None, 12])
def test_an_offset_leaves_lam_alone(knots, tiny_tasks):
    y = dense.noisy((30, 4, 26))
    y[:, 1] += 1e6
    expected = sd.fit(y, (0, 2), knots=knots)
    for array in (y + 1e8, da.from_array(y + 1e8, 11)):
        assert_allclose(sd.fit(array, (0, 2), knots=knots).lam, expected.lam, rtol=1e-4)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda x: x * 1e6,
        lambda x: x * 1e-6,
        lambda x: -x,
        lambda x: x + 1_700_000_000_000_000_000,
        lambda x: np.datetime64("2024-01-01", "ns") + x.astype("m8[ns]"),
        lambda x: (
            np.datetime64("1700-01-01", "ns")
            + (x * 1400).astype("m8[D]") // 2
            + (x * 700).astype("m8[D]")
        ),
        lambda x: x.astype("m8[h]"),
        lambda x: (np.datetime64("2024-01-01") + x).tolist(),
    ],
)
def test_the_units_of_coordinates_do_not_matter(relabel):
    y, x = dense.noisy((40,)), np.cumsum(np.random.default_rng(0).integers(1, 5, 40))
    assert_allclose(sd.smooth(y, coords=relabel(x)), sd.smooth(y, coords=x), atol=1e-7)


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_short_axes_work_in_any_chunks(n, tiny_tasks):
    y = dense.noisy((n, 23))
    expected = sd.smooth(y)
    assert np.isfinite(expected).all()
    for chunks in (1, (2, 5)):
        assert_allclose(sd.smooth(da.from_array(y, chunks)), expected, atol=1e-7)
    assert_allclose(sd.smooth(np.arange(n) * 2.0), np.arange(n) * 2.0, atol=1e-12)


@pytest.mark.parametrize("knots", [None, 4])
@pytest.mark.parametrize("slope", [0, 2.5])
@pytest.mark.parametrize("level", [0, 273.15, 1e8])
def test_constant_and_linear_arrays_come_back_unchanged(level, slope, knots):
    y = level + slope * np.add.outer(np.arange(12), -0.5 * np.arange(15))
    fit = sd.fit(y, knots=knots)
    assert_allclose(fit.fitted(), y, rtol=1e-13, atol=1e-10)
    assert 0 <= fit.sigma < 1e-5


@pytest.mark.parametrize("seed", range(10))
def test_the_rounding_of_a_large_level_is_not_taken_for_noise(seed):
    rng = np.random.default_rng(seed)
    y = rng.uniform(1e7, 1e8) + np.add.outer(*rng.normal(size=(2, 1)) * np.arange(30))
    assert sd.fit(y, knots=5).sigma < 1e-5
    noisy = y + rng.normal(0, 0.01, y.shape)
    assert_allclose(sd.fit(noisy, knots=5).sigma, 0.01, rtol=0.1)


def test_zarr_in_gives_dask_out_in_the_shape_of_its_shards():
    y = dense.noisy((20, 24))
    stored = zarr.create_array({}, data=y, chunks=(5, 4), shards=(10, 8))
    result = sd.smooth(stored)
    assert result.chunksize == (10, 8)
    assert_allclose(result, sd.smooth(y), atol=1e-9)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("criterion", ["gcv", "cv"])
def test_per_gives_each_slice_the_fit_it_would_get_alone(lazy, criterion, tiny_tasks):
    y = np.stack([dense.noisy((14, 2, 16), sd) + 1e6 * sd for sd in (0.05, 0.3, 1.0)], axis=1)
    array = da.from_array(y, (7, 2, 1, 9)) if lazy else y
    fit = sd.fit(array, (3, 0), per=1, criterion=criterion)
    for c in range(3):
        alone = sd.fit(y[:, c], (2, 0), criterion=criterion)
        assert_allclose([lam[c] for lam in fit.lam], alone.lam, rtol=5e-3)
        assert_allclose(fit.sigma[c], alone.sigma, rtol=1e-4)
        assert_allclose(fit.fitted()[:, c], alone.fitted(), atol=1e-3, rtol=0)
        assert_allclose(fit.standard_error()[:, c], alone.standard_error(), rtol=1e-3)
    assert_allclose(sd.smooth(y, (3, 0), per=1, lam=fit.lam), fit.fitted(), atol=1e-7, rtol=0)


def test_warns_when_knots_limit_the_fit_and_names_more():
    y = np.sin(np.arange(300) / 4) + np.random.default_rng(0).normal(0, 0.1, 300)
    with pytest.warns(sd.KnotsWarning, match=r"Try knots=\(80,\)") as caught:
        sd.fit(y, knots=40)
    assert caught[0].filename == __file__
    assert sd.fit(y).sigma < 0.11


def test_warns_when_samples_crowd_into_few_segments_and_its_advice_works():
    depth = np.geomspace(1, 5000, 50)
    truth = np.sin(1.5 * np.log(depth))
    y = truth + np.random.default_rng(0).normal(0, 0.05, (40, 50))
    with pytest.warns(sd.KnotsWarning, match="axis 1 are so uneven.*smoothing-spline"):
        sd.fit(y, coords=(None, depth))
    for options in (
        {"coords": (None, depth), "basis": "smoothing-spline"},
        {"coords": {1: np.log(depth)}},
    ):
        assert np.std(sd.smooth(y, **options) - truth) < 0.02


def test_smoothing_along_one_axis_alone_deserves_no_warning():
    rng = np.random.default_rng(0)
    y = rng.standard_normal((40, 40)) + rng.normal(0, 0.1, (30, 40, 40))
    assert sd.fit(y).edf < 0.2 * y.size


def test_default_knots_follow_the_shape_alone():
    from sandwich_dask.models.grid.api import plan

    assert plan(da.zeros((30, 1, 200))).knots == (29, 0, 199)
    assert plan(da.zeros(10**6)).knots == (2048,)
    large = [plan(da.zeros((512, 768, 768), chunks=c)) for c in (64, (1, 768, 768))]
    assert large[0].knots == large[1].knots
    assert 0.98 * 2**24 < np.prod(np.add(large[0].knots, 3)) <= 2**24
    assert_allclose(large[0].knots[1] / large[0].knots[0], 1.5, rtol=0.01)


def unreadable(shape=(8, 9, 10), dtype=float):
    def refuse(block):
        raise AssertionError("the data was read")

    return da.zeros(shape, dtype=dtype).map_blocks(refuse, meta=np.empty((0,) * len(shape), dtype))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": (1, 2)}, r"lam has 2 values, but 3 dimensions are smoothed \(0, 1, 2\)"),
        ({"lam": -1}, "lam for axis 0 is -1"),
        ({"lam": np.nan}, "lam for axis 0 is nan"),
        ({"lam": "auto"}, "lam for axis 0 is 'auto'"),
        ({"lam": {"z": 1}}, "lam names 'z', which is no dimension"),
        ({"lam": {0: 1}, "axis": 1}, "axis 0, which is not smoothed"),
        ({"lam": 1, "fwhm": 2}, "lam and fwhm are given together"),
        ({"axis": 3}, "axis names 3"),
        ({"axis": (0, -3)}, "twice"),
        ({"axis": ()}, "No dimension"),
        ({"axis": 0, "per": 0}, "per names axis 0, which is smoothed"),
        ({"knots": 0}, "knots for axis 0 is 0"),
        ({"knots": 2.5}, "whole number"),
        ({"degree": -1}, "degree for axis 0"),
        ({"penalty_order": 0}, "penalty_order for axis 0"),
        ({"basis": "wavelet"}, "Give one of 'p-spline'"),
        ({"basis": "smoothing-spline", "knots": 3}, "knot at each sample"),
        ({"criterion": "bic"}, "criterion is 'bic'"),
        ({"inflation": 0.5}, "inflation is 0.5"),
        ({"inflation": 2, "criterion": "aicc"}, "GCV alone"),
        ({"period": 5}, "coords span 7"),
        ({"fwhm": 0.2}, "narrowest"),
        ({"fwhm": 500}, "too short"),
        ({"fwhm": np.timedelta64(1, "D")}, "duration"),
        ({"edf": 1}, "from 2 to 8"),
        ({"robust": "yes"}, "True or False"),
        ({"axis": 0, "coords": np.arange(7)}, "have 7 values. Give 8"),
        ({"axis": 0, "coords": [0, 1, 2, 4, 3, 5, 6, 7]}, "turn at position 4"),
        ({"axis": 0, "coords": [0, 1, 2, 3, 3, 5, 6, 7]}, "repeat"),
        ({"axis": 0, "coords": [0, 1, 2, 3, np.nan, 5, 6, 7]}, "nan at position 4"),
        ({"axis": 0, "coords": list("abcdefgh")}, "neither numbers nor times"),
    ],
)
def test_bad_options_are_named_before_any_read(options, message):
    with pytest.raises(sd.InputError, match=message):
        sd.fit(unreadable(), **options)


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (unreadable(dtype=complex), {}, "real and imaginary"),
        (np.array(["a", "b"]), {}, "real numbers"),
        (np.zeros((0, 3)), {}, "shape"),
        (3.0, {}, "at least one axis"),
        ("scan.zarr", {}, "smooth_store"),
        (unreadable((10**5,)), {"basis": "smoothing-spline"}, "limit is 8,192"),
        (unreadable((10**5, 9)), {"per": 0}, "limit is 10,000"),
    ],
)
def test_bad_arrays_are_named(array, options, message):
    with pytest.raises(sd.InputError, match=message):
        sd.fit(array, **options)


def test_a_fit_is_immutable_and_its_source_untouched():
    y = dense.noisy((12, 13))
    y.flags.writeable = False
    fit = sd.fit(y)
    with pytest.raises(AttributeError):
        fit.lam = (1, 1)
    fit.fitted()[:] = 0
    assert_allclose(fit.fitted(), sd.smooth(y))
