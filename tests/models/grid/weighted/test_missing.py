"""Missing cells, weights and outliers, against dense solves on SciPy's B-splines."""

import warnings
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy import ndimage, optimize

import sandwich_dask as sd
from sandwich_dask.errors import ConvergenceWarning, InputError, KnotsWarning
from sandwich_dask.models.grid.api import plan
from tests import dense

NOISE = 0.3


class Oracle:
    """``(B'WB + P) theta = B'Wy``, solved outright."""

    def __init__(self, y, weights, knots, lam):
        bases = [dense.design(np.arange(n), k) for n, k in zip(y.shape, knots, strict=True)]
        roots = [dense.differences(b.shape[1]) for b in bases]
        whole = dense.kron(
            [b.T @ b + v * d.T @ d for b, d, v in zip(bases, roots, lam, strict=True)]
        )
        b, w = dense.kron(bases), np.broadcast_to(weights, y.shape).ravel()
        values = np.where(w > 0, y.ravel(), 0)
        solver = np.linalg.solve((b.T * w) @ b + whole - b.T @ b, b.T * w)
        self.fitted = (b @ (solver @ values)).reshape(y.shape)
        self.cells, self.edf = np.sum(w > 0), np.sum(b * solver.T)
        self.rss = np.sum(w * (values - self.fitted.ravel()) ** 2)

    def score(self, criterion="gcv", inflation=1.0):
        n, edf = self.cells, self.edf
        if criterion == "aicc":
            return np.log(self.rss / n) + 2 * (edf + 1) / (n - edf - 2)
        return np.log(self.rss / n) - 2 * np.log(1 - inflation * edf / n)


def weights_of(kind, shape):
    rng = np.random.default_rng(1)
    block = np.ones(shape)
    block[tuple(slice(n // 4, 3 * n // 4) for n in shape)] = 0
    return {
        "random": 1.0 * (rng.random(shape) > 0.3),
        "sparse": 1.0 * (rng.random(shape) > 0.8),
        "block": block,
        "weighted": block * rng.uniform(0.1, 3, shape),
        "heavy": block * 1e4,
    }[kind]


@contextmanager
def as_if_large(**settings):
    """Take the path of arrays that do not fit in memory."""
    settings = {"small-cells": 0, "task-cells": 1, **settings}
    with dask.config.set({f"sandwich.{k.replace('_', '-')}": v for k, v in settings.items()}):
        yield


@pytest.fixture(params=["small", "large"])
def either_size(request):
    with as_if_large() if request.param == "large" else dask.config.set():
        yield


def counted(values, chunks):
    """A lazy array, and the list that gains an entry whenever a chunk is read."""
    reads = []

    def read(block):
        reads.append(block.shape)
        return block

    return da.from_array(values, chunks).map_blocks(read, meta=values[:0]), reads


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("kind", ["random", "block", "weighted"])
@pytest.mark.parametrize(
    ("shape", "knots", "lam"),
    [
        ((150,), (40,), (3.0,)),
        ((30, 34), (29, 20), (0.05, 2.0)),
        ((9, 10, 12), (5, 6, 7), (0.3, 0.1, 1.0)),
    ],
)
def test_matches_the_dense_solve(shape, knots, lam, kind):
    y, w = dense.noisy(shape), weights_of(kind, shape)
    fit, exact = sd.fit(y, weights=w, knots=knots, lam=lam, fill=True), Oracle(y, w, knots, lam)
    np.testing.assert_allclose(fit.fitted()[w > 0], exact.fitted[w > 0], atol=1e-4 * NOISE)
    np.testing.assert_allclose(fit.fitted(), exact.fitted, atol=0.01 * NOISE)
    assert fit.rss == pytest.approx(exact.rss, rel=1e-5)
    assert fit.edf == pytest.approx(exact.edf, rel=0.03)
    assert fit.sigma == pytest.approx(np.sqrt(exact.rss / (exact.cells - exact.edf)), rel=0.01)
    assert fit.summary()["cells"] == exact.cells


@pytest.mark.parametrize(
    ("chunks", "dtype", "settings"),
    [
        ((7, 40), "f8", {}),
        ((30, 3), "f8", {"gather_cells": 0, "block_cells": 60}),
        ((11, 13), "f4", {"gather_cells": 0, "block_cells": 60, "memory_cells": 16}),
        ((11, 13), "f4", {"small_cells": 2**20}),
        (None, "f8", {"gather_cells": 0, "block_cells": 60}),
    ],
)
def test_any_chunking_matches_the_dense_solve(chunks, dtype, settings):
    y, w = dense.noisy((30, 40)).astype(dtype), weights_of("weighted", (30, 40))
    exact = Oracle(y, w, (14, 18), (0.2, 1.0))
    with as_if_large(**settings):
        data = y if chunks is None else da.from_array(y, chunks)
        fit = sd.fit(data, weights=da.from_array(w, 17), knots=(14, 18), lam=(0.2, 1.0))
        fitted = fit.fitted()
    assert isinstance(fitted, type(data))
    assert fitted.dtype == dtype
    np.testing.assert_allclose(fitted, np.where(w > 0, exact.fitted, np.nan), atol=0.01 * NOISE)
    assert fit.rss == pytest.approx(exact.rss, rel=1e-3)


def test_the_choice_and_edf_do_not_depend_on_chunks():
    y = np.where(weights_of("random", (40, 70)), dense.noisy((40, 70)), np.nan)
    with as_if_large():
        first, second = (sd.fit(da.from_array(y, c), knots=12) for c in [(40, 33), (15, 70)])
    np.testing.assert_allclose([*first.lam, first.edf], [*second.lam, second.edf], rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in ["random", "sparse", "block", "weighted", "heavy"]),
        ("block", {"criterion": "aicc"}),
        ("random", {"inflation": 2.0}),
    ],
)
def test_the_choice_minimises_the_exact_criterion(kind, options):
    y, w, knots = dense.noisy((24, 28)), weights_of(kind, (24, 28)), (9, 11)

    def score(log_lam):
        return Oracle(y, w, knots, np.exp(log_lam)).score(**options)

    best = optimize.minimize(score, [np.log(w.max())] * 2, method="L-BFGS-B").fun
    assert score(np.log(sd.fit(y, weights=w, knots=knots, **options).lam)) < best + 5e-4
    with as_if_large():
        assert score(np.log(sd.fit(y, weights=w, knots=knots, **options).lam)) < best + 0.01


def test_a_partly_fixed_lam_stays_and_the_rest_is_chosen():
    y, w = dense.noisy((24, 28)), weights_of("block", (24, 28))
    lam = sd.fit(y, weights=w, knots=(9, 11), lam=(5.0, None)).lam
    scores = [Oracle(y, w, (9, 11), (5.0, lam[1] * f)).score() for f in (0.5, 1, 2)]
    assert lam[0] == 5.0
    assert np.argmin(scores) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"period": (None, 28), "lam": 2.0},
        {"period": (None, 200), "lam": 2.0},
        {"basis": "smoothing-spline", "lam": 4.0},
        {"fwhm": 5.0},
        {"edf": (5, 7), "degree": 2, "penalty_order": 1},
    ],
)
def test_the_fit_is_the_fixed_point_of_imputation(options):
    y, used = dense.noisy((24, 28)), weights_of("block", (24, 28)) > 0
    filled = sd.smooth(y, mask=used, fill=True, **options)
    np.testing.assert_allclose(sd.smooth(np.where(used, y, filled), **options), filled, atol=1e-5)


def test_a_long_axis_with_a_gap():
    y, w = dense.noisy((3000,)), weights_of("weighted", (3000,))
    filled = sd.smooth(y, weights=w, knots=100, lam=10.0, fill=True)
    np.testing.assert_allclose(filled, Oracle(y, w, (100,), (10.0,)).fitted, atol=1e-4)


def test_every_way_to_say_missing_agrees_and_unused_values_do_not_matter(either_size):
    y, used = dense.noisy((20, 24)), weights_of("random", (20, 24)) > 0
    expected = sd.smooth(y, mask=used, knots=8)
    np.testing.assert_array_equal(np.isnan(expected), ~used)
    hidden = np.ma.masked_array(np.where(used, y, 1e300), ~used)
    for data, options in [
        (np.where(used, y, np.nan), {}),
        (np.where(used, y, -np.inf).astype(">f8"), {}),
        (hidden, {}),
        (da.from_array(hidden, 15), {}),
        (hidden.data, {"mask": zarr.array(used.astype("u1"))}),
        (hidden.data, {"weights": used}),
        (y, {"mask": used, "weights": np.where(used, 1, np.nan)}),
    ]:
        np.testing.assert_allclose(sd.smooth(data, knots=8, **options), expected, atol=1e-6)


def test_an_offset_changes_nothing(either_size):
    y, used = dense.noisy((24, 28)), weights_of("block", (24, 28)) > 0
    plain, moved = (sd.fit(y + offset, mask=used, knots=9) for offset in (0, 1e8))
    np.testing.assert_allclose(moved.lam, plain.lam, rtol=1e-3)
    np.testing.assert_allclose(moved.fitted() - 1e8, plain.fitted(), atol=1e-4)


def test_float32_with_little_noise_keeps_its_sigma():
    y, used = dense.noisy((40, 44), sd=1e-3).astype("f4"), weights_of("random", (40, 44)) > 0
    with as_if_large():
        fit = sd.fit(y, mask=used, knots=20, lam=1e-3)
    assert fit.rss == pytest.approx(Oracle(y, used, (20, 20), (1e-3, 1e-3)).rss, rel=1e-3)


def test_a_ball_keeps_its_value_to_its_edge(either_size):
    ball = np.sum((np.indices((20, 20, 20)) - 9.5) ** 2, 0) < 64
    volume = (100 * ball).astype("u1")
    np.testing.assert_allclose(sd.smooth(volume, mask=ball), np.where(ball, 100, np.nan), atol=1e-4)
    np.testing.assert_allclose(sd.smooth(volume, mask=ball, fwhm=4, fill=True), 100, atol=1e-4)


def test_fills_sea_temperature_better_than_any_gaussian():
    import iris_sample_data

    path = f"{iris_sample_data.path}/ostia_monthly.nc"
    sea = xr.load_dataset(path, decode_timedelta=False)["surface_temperature"]
    hidden = sea.notnull().values & (np.random.default_rng(0).random(sea.shape) < 0.2)
    given = sea.where(~hidden)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sd.errors.UndersmoothingWarning)  # it is an analysis
        filled = given.sandwich.smooth(fill=True)
    used, level = given.notnull().values.astype("f4"), float(given.mean())
    values = (given - level).fillna(0).values

    def gaussian(log_sd):
        top, bottom = (ndimage.gaussian_filter(a, np.exp(log_sd))[hidden] for a in (values, used))
        return rms(level + top / np.maximum(bottom, 1e-30) - sea.values[hidden])

    best = optimize.minimize(gaussian, np.log([0.3, 0.5, 0.6]), method="COBYLA", tol=0.02).fun
    assert rms((filled - sea).values[hidden]) < best
    land = sea[:2].sandwich.smooth(["latitude", "longitude"], lam=1.0).isnull()
    np.testing.assert_array_equal(land, sea[:2].isnull())


@pytest.mark.parametrize("per", [None, 1])
def test_an_empty_slice_is_nan_and_harms_no_other(per, either_size):
    y = np.stack([dense.noisy((20, 24), seed=i) + 100 * i for i in range(3)], axis=1)
    used = weights_of("block", (20, 24))[:, None] > 0
    options = {"mask": used, "knots": 8, "per": per, "fill": True}
    alone = sd.smooth(y[:, [0, 2]], (0, 2), **options)
    y[:, 1] = np.nan
    fit = sd.fit(da.from_array(y, (10, 2, 24)), (0, 2), **options)
    assert np.isnan(fit.fitted()[:, 1]).all()
    np.testing.assert_allclose(
        fit.fitted()[:, [0, 2]], alone, atol=0.1 * NOISE if per is None else 1e-5
    )
    if per:
        np.testing.assert_array_equal(np.isnan([fit.lam[0], fit.sigma]), [[0, 1, 0]] * 2)
        assert fit.summary()["fwhm"]["0"][1] is None


def test_each_slice_along_per_gets_its_own_choice():
    y = np.stack([dense.noisy((20, 24), sd, seed=i) for i, sd in enumerate([0.1, 1.0])])
    used = weights_of("random", (20, 24)) > 0
    together = np.transpose(sd.fit(y, mask=used, knots=12, per=0).lam)
    np.testing.assert_allclose(together, [sd.fit(s, mask=used, knots=12).lam for s in y], rtol=1e-3)


@pytest.mark.parametrize("cells", [[(3, 4)], [(3, 4), (9, 9)], [(5, j) for j in range(12)]])
def test_too_few_cells_for_a_plane_are_still_fitted(cells, either_size):
    y = np.full((10, 12), np.nan)
    for i, j in cells:
        y[i, j] = 7 + j
    filled = sd.smooth(y, fill=True, lam=1.0)
    np.testing.assert_allclose(filled[np.isfinite(y)], y[np.isfinite(y)], atol=1e-4)
    assert np.abs(filled).max() < 50


@pytest.mark.parametrize("shape", [(70, 80), (18, 20, 22)])
def test_spikes_do_not_pull_a_robust_fit(shape, either_size):
    truth, clean, rng = dense.noisy(shape, 0), dense.noisy(shape), np.random.default_rng(2)
    spiked = np.where(rng.random(shape) < 0.01, truth + 50 * NOISE, clean)
    fit = sd.fit(spiked, robust=True)
    limit = 1.2 * rms(sd.smooth(clean) - truth)
    assert rms(fit.fitted() - truth) < limit < rms(sd.smooth(spiked) - truth)
    assert fit.sigma == pytest.approx(NOISE, rel=0.05)


def test_robust_survives_a_huge_value_among_slices_holes_and_weights():
    y = np.stack([dense.noisy((20, 24), seed=i) for i in range(4)])
    w = weights_of("weighted", (20, 24))
    expected = sd.smooth(y, (1, 2), weights=w, lam=20.0, robust=True)
    y[2, 2, 3] = 1e12
    found = sd.smooth(y, (1, 2), weights=w, lam=20.0, robust=True)
    np.testing.assert_allclose(found, expected, atol=0.3 * NOISE)


def test_robust_restores_a_flat_field():
    y = np.full((20, 24), 5.0)
    y[4, 5] = y[15, 9] = 1000
    np.testing.assert_allclose(sd.smooth(y, robust=True), 5, atol=1e-6)


def test_reads(either_size):
    y, used = dense.noisy((20, 24)), weights_of("random", (20, 24)) > 0
    for values, mask, passes in [(y, None, 1), (y, used, 1), (np.where(used, y, np.nan), None, 2)]:
        data, reads = counted(values, (10, 12))
        sd.smooth(data, mask=mask, knots=8).compute()
        assert len(reads) == 4 * passes


def test_questions_and_a_saved_fit(tmp_path, either_size):
    used = weights_of("random", (20, 37)) > 0
    plane = np.add.outer(2.0 * np.arange(20), -np.arange(37))
    fit = sd.fit(da.from_array(plane, (9, 11)), mask=used, knots=8, lam=1.0)
    np.testing.assert_allclose(fit.derivative((1, 0)), np.where(used, 2, np.nan), atol=1e-6)
    np.testing.assert_allclose(fit.predict([None, None]), plane, atol=1e-6)
    shown = fit.plot().axes[1].images[0].get_array()
    np.testing.assert_array_equal(np.ma.getmaskarray(shown), ~used)
    fit.save(tmp_path / "fit")
    loaded = sd.load_fit(tmp_path / "fit")
    np.testing.assert_array_equal(loaded.fitted(), fit.fitted())
    np.testing.assert_array_equal(np.isnan(loaded.fitted(chunks=(20, 3))), ~used)
    for each in (fit, loaded):
        with pytest.raises(InputError, match="standard_error"):
            each.standard_error()


def test_a_lazy_mask_serves_a_series_and_labelled_ones_must_match(either_size):
    used = weights_of("block", (12, 14)) > 0
    y = np.stack([dense.noisy((12, 14), seed=i) for i in range(3)], axis=-1)
    array = xr.DataArray(y, {"x": np.arange(14)}, ("y", "x", "t")).chunk(t=2)
    mask = xr.DataArray(used.T, {"x": np.arange(14)}, ("x", "y")).chunk(x=5)
    found = array.sandwich.smooth(["y", "x"], mask=mask, knots=6, lam=1.0).values
    exact = Oracle(y[..., 2], used, (6, 6), (1.0, 1.0)).fitted
    np.testing.assert_allclose(found[..., 2], np.where(used, exact, np.nan), atol=0.01 * NOISE)
    with pytest.raises(InputError, match="different coordinates"):
        array.sandwich.smooth(["y", "x"], mask=mask.assign_coords(x=mask.x + 1))


def test_rss_stays_true_when_lam_rises_far_in_float32():
    y = np.random.default_rng(0).standard_normal((14, 15, 16), "f4")
    used = weights_of("random", y.shape) > 0
    with as_if_large(gather_cells=0):
        fit = sd.fit(y, mask=used)
        residuals = (y - fit.fitted())[used]
    assert min(fit.lam) > 100
    assert fit.rss == pytest.approx(np.sum(residuals.astype(float) ** 2), rel=1e-4)


def test_the_plan_counts_the_solver_and_refuses_too_many_slices():
    volume = da.zeros((1024,) * 3, chunks=128, dtype="f4")
    plain, masked = (plan(volume, mask=m).peak_memory(2, False) for m in (None, volume > 0))
    assert masked > plain + volume.size // 8
    with pytest.raises(InputError, match="33,554,432 slices"):
        plan(da.zeros((50, 2**25)), 0, robust=True)


@pytest.mark.parametrize("settings", [{"gather_cells": 0, "block_cells": 40}, {"small_cells": 999}])
def test_on_a_cluster(client, settings):
    y, w = dense.noisy((24, 28)), weights_of("weighted", (24, 28))
    with as_if_large(**settings):
        fitted = sd.smooth(da.from_array(y, 14), weights=w, knots=(9, 11), lam=1.0).compute()
    exact = np.where(w > 0, Oracle(y, w, (9, 11), (1.0, 1.0)).fitted, np.nan)
    np.testing.assert_allclose(fitted, exact, atol=0.01 * NOISE)


def test_advice_follows_the_smoothing_and_not_the_scale_of_the_weights():
    y = dense.noisy((30, 34))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert max(sd.fit(y, weights=1e-6).lam) < 1e-3
    with pytest.warns(KnotsWarning) as issued:
        sd.fit(dense.noisy((30, 34), sd=0.01), weights=1e6, knots=3)
    assert issued[0].filename == __file__


def test_warns_with_the_figure_when_it_stops_short():
    y, w = dense.noisy((60, 70)), weights_of("weighted", (60, 70))
    with (
        dask.config.set({"sandwich.solver-steps": 1}),
        pytest.warns(ConvergenceWarning, match=r"error of about \d+\.\d%") as issued,
    ):
        sd.fit(y, weights=w**4, lam=0.01)
    assert issued[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": np.ones((6, 7), bool)}, r"mask has shape \(6, 7\), but the array has shape"),
        ({"mask": np.ones(6, bool)}, r"mask\[\.\.\., None\]"),
        ({"weights": np.ones((2, 6, 8))}, "weights has shape"),
        ({"weights": -np.ones(8)}, "negative"),
        ({"mask": np.full(8, 0.5)}, "mask holds 0.5"),
        ({"mask": "brain.zarr"}, "mask is a path"),
        ({"robust": True, "criterion": "cv"}, "criterion 'cv'"),
    ],
)
def test_refused_before_any_read(options, message):
    data, reads = counted(np.ones((6, 8)), 4)
    with pytest.raises(InputError, match=message):
        sd.fit(data, **options)
    assert not reads


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (np.nan, {}, "Every cell is missing"),
        (1, {"mask": False}, "Every cell is missing"),
        (1, {"weights": da.full(8, -2.0)}, "-2.0, which is negative"),
        (1, {"weights": np.full(8, np.inf)}, "weights holds inf"),
        (1, {"weights": np.full(8, np.nan)}, "weights holds nan"),
        (1e200, {}, "overflow"),
        (np.nan, {"criterion": "cv"}, "criterion 'cv'"),
    ],
)
def test_refused_once_read(value, options, message, either_size):
    with pytest.raises(InputError, match=message):
        sd.fit(da.from_array(value * dense.noisy((6, 8)), 4), **options)
