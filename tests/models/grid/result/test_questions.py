"""What a fit can be asked, and the other ways to state the smoothing."""

from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import NdBSpline, make_smoothing_spline
from scipy.optimize import brentq, minimize
from scipy.signal import peak_widths

import sandwich_dask as sd
from tests import dense


@pytest.fixture(params=["numpy", "dask"])
def wrap(request, tiny_tasks):
    return np.asarray if request.param == "numpy" else lambda y: da.from_array(y, 7)


def test_standard_error_matches_the_dense_diagonal(wrap):
    y, x = dense.noisy((12, 3, 15)), np.cumsum(np.linspace(1, 3, 15))
    fit = sd.fit(wrap(y), (2, 0), coords=(x, None), knots=(6, 11), lam=(2, 0.5))
    s = dense.kron([dense.smoother(np.arange(12), 11, 0.5), np.eye(3), dense.smoother(x, 6, 2)])
    sigma = np.sqrt(np.sum((y.ravel() - s @ y.ravel()) ** 2) / (y.size - np.trace(s)))
    assert type(fit.standard_error()) is type(wrap(y))
    assert_allclose(fit.standard_error(), sigma * np.sqrt(np.diag(s)).reshape(y.shape))


def test_the_95_percent_interval_covers_the_truth():
    truth, covered = dense.noisy((40, 50), sd=0), []
    for seed in range(40):
        fit = sd.fit(dense.noisy((40, 50), seed=seed))
        covered.append(np.abs(fit.fitted() - truth) < 1.96 * fit.standard_error())
    assert 0.93 < np.mean(covered) < 0.99


def test_derivatives_of_a_polynomial_on_a_descending_axis(wrap):
    x, z = np.linspace(5, -3, 15), np.linspace(0, 1e-3, 12)
    fit = sd.fit(wrap(np.outer(x**3, z**2)), coords=(x, z), knots=4, lam=0)
    assert_allclose(fit.derivative((1, 0)), np.outer(3 * x**2, z**2), atol=1e-12)
    assert_allclose(fit.derivative({0: 2, 1: 1}), np.outer(6 * x, 2 * z), atol=1e-9)
    with pytest.raises(sd.InputError, match="from 0 to 3"):
        fit.derivative((4, 0))


def test_derivatives_and_new_grids_match_scipy(wrap):
    r = np.load(Path(__file__).parents[3] / "data" / "fbps_f1_20x30.npz")
    fit = sd.fit(wrap(r["y"]), coords=(r["x0"], r["x1"]), knots=(10, 15), lam=r["lam"])
    spline = NdBSpline((r["knots0"], r["knots1"]), r["coef"], 3)

    def expected(x, z, order=(0, 0)):
        return spline(np.stack(np.meshgrid(x, z, indexing="ij"), axis=-1), nu=order)

    for order in [(1, 0), (1, 2)]:
        assert_allclose(fit.derivative(order), expected(r["x0"], r["x1"], order), atol=1e-6)
    x, z = np.linspace(0.9, 0.1, 47), np.array([0.5, 0.1, 0.9, 0.5])
    assert_allclose(fit.predict((x, z)), expected(x, z), atol=1e-9)
    assert_allclose(fit.predict({0: r["x0"][3:9]}), fit.fitted()[3:9], atol=1e-12)
    with pytest.raises(sd.InputError, match=r"1\.05, which is outside.*extrapolate"):
        fit.predict(([1.05], z))
    assert_allclose(fit.predict(([1.05], z), extrapolate=True), expected([1.05], z), atol=1e-9)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("width", [1.0, 4.0, 20.0])
def test_fwhm_is_the_measured_width_of_a_spike_anywhere(width, order):
    spikes = np.eye(601)[[290, 293, 300, 311]]
    fit = sd.fit(spikes, 1, coords=0.4 * np.arange(601), fwhm=width, penalty_order=order)
    assert_allclose(fit.fwhm, width, rtol=1e-6)
    for response in fit.fitted():
        top = np.argmax(response)
        bases = (response[[top]], np.array([0]), np.array([600]))
        assert_allclose(0.4 * peak_widths(response, [top], 0.5, bases)[0], width, rtol=0.03)


def test_fwhm_matches_the_papers_equivalent_kernel():
    n, knots, lam = 2000, 200, 5e3
    bandwidth = (n - 1) / knots * (lam * knots / n) ** 0.25
    half = brentq(lambda u: np.exp(-u) * (np.cos(u) + np.sin(u)) - 0.5, 0, 2) * np.sqrt(2)
    assert_allclose(sd.fit(np.zeros(n), knots=knots, lam=lam).fwhm, 2 * half * bandwidth, rtol=0.01)


def test_a_width_overrules_the_thinning_of_knots():
    from sandwich_dask.models.grid.api import plan

    volume = da.zeros((512, 768, 768))
    assert plan(volume, fwhm=2).knots == (511, 767, 767)
    assert plan(volume, fwhm=(60, 60, 6)).knots == (52, 77, 767)
    with pytest.raises(sd.InputError, match="leave out knots"):
        plan(volume, fwhm=2, knots=50)


@pytest.mark.parametrize("edf", [2, 2.5, 7, 30])
def test_edf_is_the_dense_trace(edf):
    fit = sd.fit(dense.noisy((30, 20)), edf=(edf, None))
    assert_allclose(fit.summary()["axis_edf"]["0"], edf, rtol=1e-6)
    if 2 < edf < 30:
        assert_allclose(np.trace(dense.smoother(np.arange(30), 29, fit.lam[0])), edf)


@pytest.mark.parametrize("basis", ["p-spline", "smoothing-spline"])
def test_rolling_a_periodic_axis_rolls_the_result(basis, wrap):
    lon = np.arange(0, 360, 15)
    y = (
        np.sin(np.radians(lon))
        + dense.noisy((9, 1))
        + np.random.default_rng(0).normal(0, 0.2, (9, 24))
    )
    options = {"coords": (None, lon), "period": (None, 360), "basis": basis}
    fit = sd.fit(wrap(y), **options)
    assert fit.knots == (8, 24)
    rolled = sd.smooth(wrap(np.roll(y, 5, 1)), **options)
    assert_allclose(rolled, np.roll(fit.fitted(), 5, 1), atol=1e-7)
    assert_allclose(fit.predict({1: lon - 720}), fit.fitted(), atol=1e-10)


@pytest.mark.parametrize("n", [2, 3, 16])
def test_a_periodic_axis_is_a_fourier_filter(n):
    y, angle = np.random.default_rng(0).standard_normal(n), 2 * np.pi * np.fft.fftfreq(n)
    gram = ((2 + np.cos(angle)) / 3) ** 2
    expected = np.fft.ifft(np.fft.fft(y) * gram / (gram + 0.7 * (2 - 2 * np.cos(angle)) ** 2)).real
    assert_allclose(sd.smooth(y, period=n, lam=0.7), expected, atol=1e-12)


@pytest.mark.parametrize("basis", ["p-spline", "smoothing-spline"])
def test_both_ends_of_a_cycle_may_be_given_in_float32(basis):
    x = np.linspace(0, 2 * np.pi, 20, dtype="f4")
    fit = sd.fit(np.cos(x) + x / 9, coords=x, period=2 * np.pi, basis=basis, lam=0.1)
    assert fit.knots == (19,)
    assert_allclose(fit.fitted()[0], fit.fitted()[-1], atol=1e-5)


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_the_smoothing_spline_matches_scipy(unit, wrap):
    x = unit * np.cumsum(np.random.default_rng(0).uniform(0.02, 1, 50))
    y, lam = dense.noisy((50,)), 0.8 * unit**3
    spline = make_smoothing_spline(x, y, lam=lam)
    fit = sd.fit(wrap(y[::-1]), coords=x[::-1], basis="smoothing-spline", lam=lam)
    assert_allclose(fit.fitted(), spline(x[::-1]), atol=1e-8)
    between = (x[1:] + x[:-1]) / 2
    assert_allclose(fit.predict(between), spline(between), atol=1e-8)


def _deleted(y, s):
    """Leave each cell out for real: give it no weight, under the same penalty."""
    penalty, errors = np.linalg.inv(s) - np.eye(len(y)), []
    for i in range(len(y)):
        weights = np.diag(np.arange(len(y)) != i).astype(float)
        errors.append(y[i] - np.linalg.solve(weights + penalty, weights @ y)[i])
    return np.mean(np.square(errors))


@pytest.mark.parametrize(
    ("options", "formula"),
    [
        ({"inflation": 1.4}, lambda y, s, r, t: r / (1 - 1.4 * t / 56) ** 2 if t < 40 else np.inf),
        ({"criterion": "aicc"}, lambda y, s, r, t: np.log(r) + 2 * (t + 1) / max(54 - t, 1e-9)),
        ({"criterion": "cv"}, lambda y, s, r, t: _deleted(y, s)),
    ],
)
def test_each_criterion_minimises_its_dense_formula(options, formula, wrap):
    y = dense.noisy((7, 8))

    def score(point):
        s = dense.kron(
            dense.smoother(np.arange(n), n, np.exp(p)) for n, p in zip((7, 8), point, strict=True)
        )
        return formula(y.ravel(), s, np.sum((y.ravel() - s @ y.ravel()) ** 2), np.trace(s))

    best = minimize(score, [-1, -1], method="Nelder-Mead", options={"xatol": 1e-3})
    assert_allclose(sd.fit(wrap(y), **options).lam, np.exp(best.x), rtol=5e-3)


def test_reprs_show_a_table_and_escape_names():
    fit = sd.fit(dense.noisy((12, 13)), dims=("<b>y</b>", "x"), lam=(2.5, 7))
    assert repr(fit).splitlines()[2].split()[:6] == ["<b>y</b>", "p-spline", "11", "3", "2", "2.5"]
    assert "<td>&lt;b&gt;y&lt;/b&gt;</td>" in fit._repr_html_()
    assert "<b>" not in fit._repr_html_()


def test_plot_reads_only_the_slices_shown(tmp_path):
    y, read = dense.noisy((24, 24, 24)), []

    def note(block, block_id=None):
        read.append(block_id)
        return block

    lazy = da.from_array(y, 8).map_blocks(note, meta=y[:0, :0, :0])
    fit = sd.fit(lazy, dims=("z", r"$\y{$", "x"))
    read.clear()
    figure = fit.plot(tmp_path / "fit.png")
    assert all(1 in block[:2] for block in read)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    shown = [ax.images[0].get_array() for ax in figure.axes if ax.images]
    assert_array_equal(shown[0], y[12])
    assert_allclose(shown[4], fit.fitted()[:, 12], atol=1e-12)
    residual = np.asarray(shown[2])
    lag = np.corrcoef(residual[:, 1:].ravel(), residual[:, :-1].ravel())[0, 1]
    assert float(figure.axes[-1].get_title().split()[-1]) == pytest.approx(lag, abs=0.011)


@pytest.mark.parametrize("spill", [False, True])
def test_a_saved_fit_answers_as_before(wrap, spill, tmp_path):
    y = dense.noisy((2, 14, 16)).astype("f4")
    days = np.datetime64("2024-02-20") + np.arange(14)
    with dask.config.set({"sandwich.memory-cells": 0 if spill else 2**26}):
        fit = sd.fit(wrap(y), dims="ctx", per="c", coords={"t": days}, period={"x": 16})
    fit.save(tmp_path / "fit")
    loaded = sd.load_fit(tmp_path / "fit")
    assert loaded.summary() == fit.summary()
    assert type(loaded.fitted()) is type(wrap(y))
    for ask in (sd.Fit.fitted, sd.Fit.standard_error, lambda f: f.predict({"t": days[3:5]})):
        assert_array_equal(ask(loaded), ask(fit))


def test_saving_replaces_only_a_fit_and_only_when_told(tmp_path):
    old, new = (sd.fit(da.from_array(dense.noisy((20,))), lam=lam) for lam in (1, 2))
    old.save(tmp_path / "fit")
    with pytest.raises(sd.InputError, match="overwrite"):
        new.save(tmp_path / "fit")
    stale = sd.load_fit(tmp_path / "fit")
    new.save(tmp_path / "fit", overwrite=True)
    assert sd.load_fit(tmp_path / "fit").lam == (2,)
    with pytest.raises(sd.InputError, match="replaced"):
        stale.fitted().compute()
    with pytest.raises(sd.InputError, match="not a saved fit"):
        new.save(tmp_path, overwrite=True)
    with pytest.raises(sd.InputError, match="does not exist"):
        sd.load_fit(tmp_path / "nothing")
    root = tmp_path / "fit" / "zarr.json"
    root.write_text(root.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(sd.InputError, match=r"version 2.*Upgrade"):
        sd.load_fit(tmp_path / "fit")
