"""Tables 1 to 4 and section 7.2 of Xiao, Li and Ruppert (2013), beside the published figures."""

import itertools
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from threadpoolctl import threadpool_limits

import sandwich_dask as sd
from bench.harness import table
from bench.paper_baselines import LAMS, EilersMarx, LocalLinear, cross_validated

# As published. Table 1: MISE of the sandwich smoother, E-M/GLAM and TPRS.
TABLE_1 = {
    ("f1", 0.1): (8.13e-4, 9.29e-4, 1.46e-3),
    ("f1", 0.5): (1.08e-2, 1.18e-2, 1.56e-2),
    ("f2", 0.1): (6.45e-4, 5.73e-4, 6.68e-4),
    ("f2", 0.5): (9.25e-3, 8.34e-3, 8.06e-3),
}
# Samples and knots a side, to the seconds of the same three.
TABLE_2 = {
    (20, 10): (0.06, 4.09, 0.53),
    (40, 20): (0.08, 94.76, 19.50),
    (80, 35): (0.13, 1379.21, 1032.07),
    (300, 42): (0.18, 3798.23, None),
    (500, 57): (0.32, 21023.44, None),
}
# Curves, samples and case, to the MISE of the sandwich and local linear smoothers.
TABLE_3 = {
    (25, 20, 1): (0.053, 0.050),
    (25, 20, 2): (0.199, 0.204),
    (100, 40, 1): (0.014, 0.013),
    (100, 40, 2): (0.050, 0.050),
}
# Samples, to the seconds of the same two.
TABLE_4 = {40: (0.02, 2.98), 80: (0.03, 50.04), 160: (0.05, 961.42), 320: (0.16, 13854.40)}
EIGENVALUES = 0.5 ** np.arange(4)


def f1(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * (x - 0.5) ** 3) * np.cos(4 * np.pi * z)


def f2(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    def bump(a: float, b: float) -> np.ndarray:
        return np.exp(-(((x - a) / 0.3) ** 2) - ((z - b) / 0.4) ** 2) / (np.pi * 0.3 * 0.4)

    return 0.75 * bump(0.2, 0.3) + 0.45 * bump(0.7, 0.8)


def midpoints(n: int) -> np.ndarray:
    return (np.arange(n) + 0.5) / n


def thin_plate(y: np.ndarray, rank: int) -> np.ndarray:
    x = np.stack(np.meshgrid(*map(midpoints, y.shape), indexing="ij"), axis=-1).reshape(y.size, -1)
    return sd.fit_points(x, y.ravel(), "thin-plate", rank=rank).fitted().reshape(y.shape)


def mise(estimates: Any, truth: np.ndarray) -> tuple[float, float]:
    """The mean over replicates of the mean squared error on the grid, and its Monte Carlo error."""
    errors = np.array([np.mean((estimate - truth) ** 2) for estimate in estimates])
    return errors.mean(), errors.std(ddof=1) / np.sqrt(len(errors))


def cpu_time(call: Callable[[], Any], at_least: float) -> tuple[float, Any]:
    """The mean CPU seconds of as many calls as fill ``at_least``, and the last result."""
    start = time.process_time()
    for calls in itertools.count(1):
        result = call()
        if (spent := time.process_time() - start) >= at_least:
            return spent / calls, result
    raise AssertionError


def times(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):,.{int(ratio < 10)}f}"


def table_1(quick: bool) -> None:
    coords, knots, rows = [midpoints(20), midpoints(30)], (10, 15), []
    rng, baseline = np.random.default_rng(1), EilersMarx(coords, knots)
    coarse = list(itertools.product(LAMS[::3], repeat=2)) if quick else None
    for (name, noise), published in TABLE_1.items():
        truth = {"f1": f1, "f2": f2}[name](*np.ix_(*coords))
        data = truth + noise * rng.standard_normal((30 if quick else 1000, *truth.shape))
        results = [
            mise((sd.smooth(y, knots=knots) for y in data), truth),
            mise(baseline.fit(data, coarse), truth),
            mise((thin_plate(y, 150) for y in data[: 2 if quick else 100]), truth),
        ]
        cells = [
            f"{1e3 * mean:.3g} ± {1e3 * error:.2g} ({1e3 * theirs:.3g})"
            for (mean, error), theirs in zip(results, published, strict=True)
        ]
        ours, error = results[0]
        rows.append([name, noise, *cells, f"{ours / published[0]:.3f}"])
        assert abs(ours - published[0]) < 0.1 * published[0] + quick * 3 * error, rows[-1]
        assert all(mean < 0.25 * noise**2 for mean, _ in results), rows[-1]
    print("Table 1: MISE x 1000 ± Monte Carlo error (published)\n")
    table(["surface", "noise sd", "sandwich", "E-M/GLAM", "TPRS", "sandwich / published"], rows)


def table_2(quick: bool) -> None:
    rng, rows, patience = np.random.default_rng(2), [], 0.0 if quick else 1.0
    for (n, knots), published in list(TABLE_2.items())[: 1 if quick else None]:
        truth = f2(*np.ix_(midpoints(n), midpoints(n)))
        y = truth + 0.1 * rng.standard_normal(truth.shape)
        ours, fitted = cpu_time(partial(sd.smooth, y, knots=knots), patience)
        baseline = EilersMarx([midpoints(n)] * 2, [knots] * 2)
        lams = [(lam, lam) for lam in (LAMS if n < 80 else LAMS[10:12])]
        seconds, smoothed = cpu_time(partial(baseline.fit, y[None], lams), patience)
        glam, plate, fits = seconds * len(LAMS) ** 2 / len(lams), "", [fitted, smoothed]
        if published[2]:
            seconds, smoothed = cpu_time(partial(thin_plate, y, knots**2), patience)
            plate = f"{times(seconds / ours)} ({times(published[2] / published[0])})"
            fits.append(smoothed)
        assert all(np.std(fit - truth) < 0.05 for fit in fits), f"a fit failed at n = {n}"
        ratio = f"{times(glam / ours)} ({times(published[1] / published[0])})"
        rows.append([f"{n}²", f"{knots}²", f"{1e3 * ours:.1f}", ratio, plate])
    print("Table 2: CPU time, in multiples of the sandwich smoother's (published)\n")
    table(["cells", "knots", "sandwich, ms", "E-M/GLAM", "TPRS"], rows)


def section_7_2(quick: bool) -> None:
    shape, knots, rank = (
        ((10, 10, 8), (5, 5, 4), 60) if quick else ((128, 128, 24), (35, 35, 12), 200)
    )
    coords = [midpoints(n) for n in shape]
    x, z, t = np.ix_(*coords)
    truth = f2(x, z) * np.cos(2 * t)
    y = truth + 0.1 * np.random.default_rng(3).standard_normal(shape)
    calls = {
        "sandwich, with its search": partial(sd.smooth, y, knots=knots),
        "E-M/GLAM, one lam and no trace": partial(
            EilersMarx(coords, knots).solve_banded, y, [0.01 if quick else 10] * 3
        ),
        f"TPRS of rank {rank}, with its search": partial(thin_plate, y, rank),
    }
    results = [cpu_time(call, 0.0 if quick else 1.0) for call in calls.values()]
    errors = [np.sqrt(np.mean((fit - truth) ** 2)) for _, fit in results]
    assert max(errors) < 0.1, errors
    print(f"Section 7.2: {' x '.join(map(str, shape))} cells, with noise of sd 0.1\n")
    table(
        ["estimator", "CPU seconds", "multiple", "RMSE"],
        [
            [name, f"{seconds:.3g}", times(seconds / results[0][0]), f"{error:.4f}"]
            for name, (seconds, _), error in zip(calls, results, errors, strict=True)
        ],
    )


def eigenfunctions(t: np.ndarray, case: int) -> np.ndarray:
    if case == 1:
        return np.sqrt(2) * np.array([f(k * np.pi * t) for k in (2, 4) for f in (np.sin, np.cos)])
    return (legvander(2 * t - 1, 3) * np.sqrt([1, 3, 5, 7])).T


def curves(rng: Any, counts: Sequence[int], functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Curves with noise of sd 0.5, and the same without."""
    clean = rng.standard_normal((*counts, 4)) * np.sqrt(EIGENVALUES) @ functions
    return clean + 0.5 * rng.standard_normal(clean.shape), clean


def table_3(quick: bool) -> None:
    rng, rows = np.random.default_rng(4), []
    for (n, samples, case), published in TABLE_3.items():
        t = midpoints(samples)
        functions = eigenfunctions(t, case)
        truth = functions.T * EIGENVALUES @ functions
        noisy, clean = curves(rng, (20 if quick else 500, n), functions)
        smoothers = [LocalLinear(t, h) for h in np.geomspace(2.5 / samples, 0.5, 8)]
        results = [
            mise((sd.fit_covariance(y, coords=t).covariance() for y in noisy), truth),
            mise((cross_validated(smoothers, y) for y in noisy[: 3 if quick else 100]), truth),
            mise((np.cov(y.T) for y in clean), truth),
        ]
        cells = [f"{mean:.3f} ± {error:.3f}" for mean, error in results]
        beside = [f"{cell} ({theirs:.3f})" for cell, theirs in zip(cells, published, strict=False)]
        rows.append([n, samples, case, *beside, cells[2]])
        assert results[0][0] < 1.3 * results[2][0], f"the noise costs too much: {rows[-1]}"
        assert (
            case == 1 or abs(results[0][0] - published[0]) < 0.1 * published[0] + 3 * results[0][1]
        )
    print("Table 3: MISE of the covariance ± Monte Carlo error (published)\n")
    table(["curves", "samples", "case", "sandwich", "local linear", "no noise, unsmoothed"], rows)


def table_4(quick: bool) -> None:
    rng, rows, patience = np.random.default_rng(5), [], 0.0 if quick else 0.5
    for samples, published in list(TABLE_4.items())[: 1 if quick else None]:
        t = midpoints(samples)
        y, knots = curves(rng, [100], eigenfunctions(t, 1))[0], min(samples // 2, 35)
        calls = [
            lambda t=t, y=y, knots=knots: sd.fit_covariance(y, coords=t, knots=knots).covariance(),
            lambda t=t, y=y: LocalLinear(t, 0.1).cell_by_cell(np.cov(y.T)),
            lambda t=t, y=y: LocalLinear(t, 0.1)(np.cov(y.T)),
        ]
        (ours, _), (slow, looped), (fast, product) = (cpu_time(call, patience) for call in calls)
        np.testing.assert_allclose(looped, product, atol=1e-9)
        ratio = f"{times(slow / ours)} ({times(published[1] / published[0])})"
        rows.append([samples, f"{1e3 * ours:.1f}", ratio, times(fast / ours)])
    print("Table 4: CPU time, in multiples of the sandwich smoother's (published)\n")
    table(["samples", "sandwich, ms", "local linear, by cell", "local linear, by matrices"], rows)


def run(quick: bool) -> None:
    # The paper fixes the knots, so advice to add more is beside the point.
    with warnings.catch_warnings(action="ignore", category=sd.KnotsWarning), threadpool_limits(1):
        for part in (table_1, table_2, section_7_2, table_3, table_4):
            part(quick)
