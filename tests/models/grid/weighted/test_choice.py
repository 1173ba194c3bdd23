"""The choice of lam for weighted data."""

import warnings

import dask.array as da
import numpy as np
import pytest
from scipy import optimize

import sandwich_dask as sd
from sandwich_dask.errors import KnotsWarning
from tests import dense
from tests.models.grid.weighted.cases import Oracle, as_if_large, weights_of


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


def test_each_slice_along_per_gets_its_own_choice():
    y = np.stack([dense.noisy((20, 24), sd, seed=i) for i, sd in enumerate([0.1, 1.0])])
    used = weights_of("random", (20, 24)) > 0
    together = np.transpose(sd.fit(y, mask=used, knots=12, per=0).lam)
    np.testing.assert_allclose(together, [sd.fit(s, mask=used, knots=12).lam for s in y], rtol=1e-3)


def test_advice_follows_the_smoothing_and_not_the_scale_of_the_weights():
    y = dense.noisy((30, 34))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert max(sd.fit(y, weights=1e-6).lam) < 1e-3
    with pytest.warns(KnotsWarning) as issued:
        sd.fit(dense.noisy((30, 34), sd=0.01), weights=1e6, knots=3)
    assert issued[0].filename == __file__
