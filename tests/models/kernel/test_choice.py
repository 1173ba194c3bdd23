"""Chosen bandwidths against dense scans, known optima and statsmodels."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.nonparametric.kernel_regression import KernelReg

from sandwich_dask.errors import InputError, SandwichWarning, UndersmoothingWarning
from sandwich_dask.models.kernel import choice as kernel_choice
from sandwich_dask.models.kernel import problem as kernel_problem
from sandwich_dask.models.kernel.api import kernel_fit, kernel_smooth
from tests.kernel_reference import Counted, curve, hat

X = np.random.default_rng(0).uniform(0, 1, 50).round(2)  # unsorted, with ties
Y = np.sin(6 * X) + np.random.default_rng(1).normal(0, 0.3, 50)


def score(criterion, y, fitted, leverage):
    n, edf, residual = y.size, leverage.sum(), y - fitted
    if criterion == "cv":
        return np.mean((residual / (1 - leverage)) ** 2)
    if criterion == "gcv":
        return np.mean(residual**2) / (1 - edf / n) ** 2
    return np.mean(residual**2) * np.exp((1 + edf / n) / (1 - (edf + 2) / n))


@pytest.mark.parametrize("criterion", ["gcv", "aicc", "cv"])
@pytest.mark.parametrize("kernel", ["epanechnikov", "gaussian"])
def test_one_axis_reaches_the_least_score(criterion, kernel):
    def at(h):
        s = hat(X, h, kernel)
        return score(criterion, Y, s @ Y, np.diag(s))

    (h,) = kernel_fit(Y, coords=X, kernel=kernel, criterion=criterion).bandwidth
    low = 0.02 if kernel == "gaussian" else 0.1
    assert at(h) <= min(map(at, np.geomspace(low, 2, 60))) * (1 + 1e-4)


@pytest.mark.parametrize("criterion", ["gcv", "aicc", "cv"])
def test_two_axes_reach_the_least_score(criterion):
    y = curve((16, 50))

    def at(a, b):
        return score(criterion, y, a @ y @ b.T, np.outer(np.diag(a), np.diag(b)))

    widths = np.geomspace(2.1, 30, 25)
    rows, columns = ([hat(np.arange(n), h, "biweight") for h in widths] for n in y.shape)
    chosen = kernel_fit(y, kernel="biweight", criterion=criterion).bandwidth
    ours = at(*(hat(np.arange(n), h, "biweight") for n, h in zip(y.shape, chosen, strict=True)))
    assert ours <= min(at(a, b) for a in rows for b in columns) * (1 + 1e-4)


@pytest.mark.parametrize(("degree", "kind"), [(0, "lc"), (1, "ll")])
def test_fit_and_leave_one_out_agree_with_statsmodels(degree, kind):
    theirs = KernelReg(Y, X, "c", reg_type=kind, bw="cv_ls", rng=0)
    options = {"coords": X, "kernel": "gaussian", "degree": degree}
    assert_allclose(kernel_fit(Y, criterion="cv", **options).bandwidth, theirs.bw, rtol=0.01)
    fit, (mean, slope) = kernel_fit(Y, bandwidth=theirs.bw, **options), theirs.fit()
    assert_allclose(fit.fitted(), mean, atol=1e-10)
    if degree:
        assert_allclose(fit.derivative(1), slope[:, 0], atol=1e-9)


@pytest.mark.filterwarnings("ignore:After .* numpy.random.Generator:FutureWarning")
def test_aicc_agrees_with_statsmodels():
    # Only for degree 0: statsmodels takes the trace of that smoother whatever the degree.
    theirs = KernelReg(Y, X, "c", reg_type="lc", bw="aic", rng=0)
    ours = kernel_fit(Y, coords=X, kernel="gaussian", degree=0, criterion="aicc")
    assert_allclose(ours.bandwidth, theirs.bw, rtol=0.01)


def test_a_given_bandwidth_is_kept_while_the_other_is_chosen():
    y = curve((16, 50))
    fit = kernel_fit(y, bandwidth={0: 2.5})
    gcv = [
        (other := kernel_fit(y, bandwidth=(2.5, fit.bandwidth[1] * factor))).rss
        / (y.size - other.edf) ** 2
        for factor in (0.9, 1, 1.1)
    ]
    assert fit.bandwidth[0] == 2.5
    assert np.argmin(gcv) == 1


@pytest.mark.parametrize(
    ("kernel", "roughness", "moment"), [("epanechnikov", 0.6, 0.2), ("gaussian", 0.2821, 1)]
)
def test_plug_in_finds_the_asymptotic_optimum(kernel, roughness, moment):
    x = np.linspace(0, 3, 500)
    y = 5 * x**2 + np.random.default_rng(2).normal(0, 0.2, 500)
    optimum = (0.2**2 * roughness * 3 / (moment**2 * 10**2 * 500)) ** 0.2
    fit = kernel_fit(y, coords=x, kernel=kernel, criterion="plug-in")
    assert fit.bandwidth[0] == pytest.approx(optimum, rel=0.04)


def test_plug_in_balances_two_axes():
    x, z = np.linspace(0, 1, 60), np.linspace(0, 1, 80)
    y = x[:, None] ** 2 + 4 * z**2 + np.random.default_rng(3).normal(0, 0.1, (60, 80))
    # The biases are 0.2 a**2 and 0.8 b**2, equal at the optimum, where a = 2 b. That leaves
    # (1.6 b**2)**2 + 0.1**2 * 0.6**2 / (4800 * 2 b**2).
    b = (0.1**2 * 0.6**2 / 4800 / (4 * 1.6**2)) ** (1 / 6)
    fit = kernel_fit(y, coords=(x, z), criterion="plug-in")
    assert fit.bandwidth == pytest.approx((2 * b, b), rel=0.05)


def test_pieces_follow_the_curvature_and_beat_one_bandwidth():
    x = np.random.default_rng(4).permutation(np.linspace(0, 1, 200))
    truth = 4.26 * (np.exp(-9.75 * x) - 4 * np.exp(-19.5 * x) + 3 * np.exp(-29.25 * x))
    errors = []
    for seed in range(3):
        y = truth + np.random.default_rng(seed).normal(0, 0.065, 200)
        fit = kernel_fit(da.from_array(y, 100), coords=x, criterion="piecewise-aicc")
        (h,) = fit.bandwidth
        assert h[x > 0.6].min() > 3 * h[x < 0.05].max()
        assert_allclose(s := fit.fitted().compute(), hat(x, h) @ y, atol=1e-12)
        assert_allclose(kernel_smooth(y, coords=x, bandwidth=fit.bandwidth), s, atol=1e-12)
        single = kernel_smooth(y, coords=x, criterion="aicc")
        errors.append([np.mean((fitted - truth) ** 2) for fitted in (s, single)])
    pieces, one = np.mean(errors, axis=0)
    assert pieces < 0.8 * one


def test_pieces_are_for_one_dimension():
    with pytest.raises(InputError, match="one-dimensional"):
        kernel_smooth(curve((9, 30)), 1, criterion="piecewise-aicc")


@pytest.mark.parametrize("criterion", ["gcv", "cv", "plug-in"])
@pytest.mark.usefixtures("tiny_tasks")
def test_chunks_do_not_change_the_choice_and_reads_are_few(criterion):
    y = np.stack([curve((24, 50), seed=seed) for seed in (0, 1)], axis=1)
    source, options = Counted(y, (13, 1, 30)), {"axis": (0, 2), "criterion": criterion}
    fit, expected = kernel_fit(source, **options), kernel_fit(y, **options)
    assert fit.bandwidth == pytest.approx(expected.bandwidth)
    assert fit.sigma == pytest.approx(expected.sigma)
    assert 1 < source.reads <= 12


def test_a_small_lazy_array_is_read_once():
    source = Counted(curve((24, 30)), (10, 10))
    assert kernel_fit(source).sigma == pytest.approx(0.3, rel=0.1)
    assert source.reads == 1


@pytest.mark.usefixtures("client", "tiny_tasks")
def test_on_a_cluster():
    result = kernel_smooth(da.from_array(Y, 25), coords=X)
    assert_allclose(result.compute(), kernel_smooth(Y, coords=X))


def test_units_and_offsets_do_not_change_the_choice():
    (h,) = kernel_fit(Y, coords=X).bandwidth
    assert kernel_fit(1e-6 * Y + 100, coords=X * 1e9).bandwidth[0] == pytest.approx(h * 1e9)


@pytest.mark.parametrize("criterion", kernel_problem.CRITERIA)
@pytest.mark.parametrize("level", [0, 7.3])
def test_constant_data_comes_back(criterion, level):
    assert_allclose(kernel_smooth(np.full(30, level), criterion=criterion), level)


@pytest.mark.parametrize("method", ["priestley-chao", "gasser-mueller"])
@pytest.mark.parametrize("criterion", kernel_problem.CRITERIA)
def test_every_criterion_serves_the_other_weights(method, criterion):
    fitted = kernel_smooth(curve((120,)), method=method, criterion=criterion)
    assert np.std(fitted - curve((120,), sd=0)) < 0.15


@pytest.mark.parametrize("criterion", ["gcv", "aicc", "cv", "piecewise-aicc"])
def test_too_few_points_to_choose(criterion):
    with pytest.raises(InputError, match="too few points to choose"):
        kernel_smooth([1.0, 3.0], criterion=criterion)


@pytest.mark.parametrize("unit", [1e200, 1e-200])
def test_values_that_cannot_be_squared_are_refused(unit):
    with pytest.raises(InputError, match="overflow"):
        kernel_smooth(unit * Y)


@pytest.mark.parametrize("chunk", [7, 20, 50])
@pytest.mark.usefixtures("tiny_tasks")
def test_clean_data_gets_the_narrowest_support_and_a_warning_at_the_callers_line(chunk):
    with pytest.warns(UndersmoothingWarning) as caught:
        fit = kernel_fit(da.from_array(curve((50,), sd=0), chunk))
    assert fit.bandwidth[0] == pytest.approx(1.02)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [(kernel_problem, "MOST_WEIGHTS", 60 * 12), (kernel_choice, "_LARGE_CELLS", 8 * 12**2)],
)
def test_a_search_cut_short_by_size_says_so(monkeypatch, module, name, value):
    monkeypatch.setattr(module, name, value)
    with pytest.warns(SandwichWarning, match="axis 1 stopped at bandwidth 5.98"):
        kernel_fit(np.random.default_rng(5).normal(size=(60, 60)), bandwidth={0: 2})
