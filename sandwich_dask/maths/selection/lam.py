"""Choosing one ``lam`` for each axis from the squared core."""

import functools
from collections.abc import Sequence

import numpy as np

from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.pspline.spectrum import shrinkage
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.maths.selection.search import lattice_minima, minimise
from sandwich_dask.maths.selection.squared_core import SquaredCore

_LATTICE_POINTS = 16_000


def log_lam_range(eigenvalues: FloatArray) -> tuple[float, float]:
    """The range of log ``lam`` outside which the fit stays as it is."""
    positive = eigenvalues[eigenvalues > 0]
    if not len(positive):
        return 0.0, 0.0
    # Directions that the data barely see have huge eigenvalues, and are never worth freeing.
    top = min(positive.max(), 1e3 * np.sort(positive)[len(positive) // 2])
    return float(np.log(1e-4 / top)), float(np.log(1e5 / positive.min()))


class Score:
    """A criterion as a function of the ``lam`` of each axis."""

    def __init__(self, core: SquaredCore, criterion: Criterion) -> None:
        self.core, self.criterion = core, criterion
        self.total = core.outside + float(core.squares.sum())
        # RSS is a difference of sums, so below this it is rounding error.
        self.floor = 1e-14 * self.total + core.rounding + 1e-300
        self.ones = [np.ones(len(s)) for s in core.eigenvalues]

    def rss_and_edf(self, lams: Sequence[FloatArray]) -> tuple[FloatArray, FloatArray]:
        """Both, on the outer product of one vector of ``lam`` for each axis."""
        core = self.core
        factors = [shrinkage(s, lam) for s, lam in zip(core.nodes, lams, strict=True)]
        once, twice = _contract(core.squares, [np.stack([w, w * w]) for w in factors])
        return np.maximum(self.total - 2 * once + twice, 0), self._trace(lams, self.ones)

    def at(self, lam: FloatArray) -> tuple[float, float]:
        """RSS and edf at one point."""
        rss, edf = self.rss_and_edf(list(lam[:, None]))
        return rss.item(), edf.item()

    def on_lattice(self, lams: Sequence[FloatArray]) -> FloatArray:
        """The log score on the outer product of one vector of ``lam`` for each axis."""
        rss, edf = self.rss_and_edf(lams)
        if self.core.noise:
            passed = sum(self._trace(lams, term) for term in self.core.noise)
            risk = rss + self.floor + 2 * self.criterion.inflation * passed
            return np.asarray(np.log(risk / self.core.cells))
        return self.criterion.log_score(rss + self.floor, edf, self.core.cells)

    def derivatives(self, lam: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The log score at points (m, d), with its gradient and Hessian in log ``lam``."""
        core, (count, d) = self.core, lam.shape
        factors, traces = [], []
        for k in range(d):
            w = shrinkage(core.nodes[k], lam[:, k])
            slope = w * (w - 1)
            bend = slope * (2 * w - 1)
            rows = np.array([[w, slope, bend], [w * w, 2 * w * slope, 2 * (slope**2 + w * bend)]])
            factors.append(rows.transpose(0, 2, 1, 3).reshape(2 * count, 3, -1))
            w = shrinkage(core.eigenvalues[k], lam[:, k])
            slope = w * (w - 1)
            traces.append(np.array([w, slope, slope * (2 * w - 1)]).swapaxes(0, 1))
        once, twice = _contract(core.squares, factors).reshape(2, count, -1)

        def trace(variances: Sequence[FloatArray]) -> FloatArray:
            products: FloatArray = functools.reduce(
                lambda left, right: (left[:, :, None] * right[:, None]).reshape(count, -1),
                map(np.matmul, traces, variances),
            )
            return core.repeats * products

        passed = 2 * self.criterion.inflation * sum(map(trace, core.noise))
        rss, rss_1, rss_2 = _taylor(twice - 2 * once + passed, d)
        rss = np.maximum(self.total + rss, 0) + self.floor
        edf, edf_1, edf_2 = _taylor(trace(self.ones), d)
        free_of_cost = np.zeros((3, count))
        cost, cost_1, cost_2 = free_of_cost if core.noise else self.criterion.cost(edf, core.cells)
        log_1 = rss_1 / rss[:, None]
        hessian = (
            rss_2 / rss[:, None, None]
            - log_1[:, :, None] * log_1[:, None]
            + cost_1[:, None, None] * edf_2
            + cost_2[:, None, None] * edf_1[:, :, None] * edf_1[:, None]
        )
        return np.log(rss / core.cells) + cost, log_1 + cost_1[:, None] * edf_1, hessian

    def _trace(self, lams: Sequence[FloatArray], variances: Sequence[FloatArray]) -> FloatArray:
        """That of S times a separable covariance, on the outer product of ``lams``."""
        shrinkages = map(shrinkage, self.core.eigenvalues, lams)
        sums = map(np.matmul, shrinkages, variances)
        return np.asarray(self.core.repeats * functools.reduce(np.multiply.outer, sums))


def select(core: SquaredCore, criterion: Criterion, fixed: FloatArray | None = None) -> FloatArray:
    """The ``lam`` of each axis that minimises the criterion.

    ``fixed`` is (d,), with NaN where ``lam`` is to be chosen. An axis too short to smooth gets 0.
    """
    lam = np.full(len(core.nodes), np.nan) if fixed is None else np.array(fixed, dtype=float)
    low, high = np.array([log_lam_range(s) for s in core.eigenvalues]).T
    lam[np.isnan(lam) & (low == high)] = 0
    free = np.flatnonzero(np.isnan(lam))
    if not len(free):
        return lam
    score = Score(core, criterion)
    lam[free] = np.exp(high[free])
    if score.at(lam)[0] <= 10 * score.floor:
        return lam

    def placed(points: FloatArray) -> FloatArray:
        trial = np.tile(lam, (len(points), 1))
        trial[:, free] = np.exp(points)
        return trial

    def objective(points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        value, gradient, hessian = score.derivatives(placed(points))
        return value, gradient[:, free], hessian[:, free[:, None], free]

    count = int(np.clip(_LATTICE_POINTS ** (1 / len(free)), 3, 40))
    trials = {int(k): np.linspace(low[k], high[k], count) for k in free}
    lams = [np.exp(trials[k]) if k in trials else lam[[k]] for k in range(len(lam))]
    starts = lattice_minima(score.on_lattice(lams).reshape([count] * len(free)), [*trials.values()])
    if len(starts) > 1 and core.cells < 10 * max(map(len, core.eigenvalues)):
        # On a single curve, the score of a fit that nearly interpolates rests on a few
        # residuals, and is often lowest by chance. It has to win by a wide margin.
        edf = np.array([score.at(placed(start[None])[0])[1] for start in starts])
        scores, doubtful = objective(starts)[0], edf > 0.75 * core.cells
        if not doubtful.all() and scores[~doubtful].min() < scores.min() + np.log(100):
            starts = starts[~doubtful]
    if len(starts):  # else the criterion is infinite everywhere: too few cells to judge by
        lam[free] = np.exp(minimise(objective, starts, low[free], high[free]))
    return lam


def profiles(score: Score, lam: FloatArray, count: int = 61) -> FloatArray:
    """The log score along each axis's ``lam``, the others held: (d, 2, count) of lam and score."""
    curves = []
    for k, eigenvalues in enumerate(score.core.eigenvalues):
        trial = np.exp(np.linspace(*log_lam_range(eigenvalues), count))
        lams = [trial if j == k else lam[[j]] for j in range(len(lam))]
        curves.append([trial, score.on_lattice(lams).ravel()])
    return np.array(curves)


def _contract(tensor: FloatArray, factors: Sequence[FloatArray]) -> FloatArray:
    """Contract axis k with ``factors[k]``, (batch, m_k, n_k), giving (batch, m_0, m_1, ...)."""
    batch, rows, length = factors[0].shape
    result = factors[0].reshape(-1, length) @ tensor.reshape(length, -1)
    for factor in factors[1:]:
        result = factor[:, None] @ result.reshape(batch, rows, factor.shape[2], -1)
        rows *= factor.shape[1]
    return result.reshape(batch, *(factor.shape[1] for factor in factors))


def _taylor(mixed: FloatArray, d: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Value, gradient and Hessian from (m, 3**d) derivatives of order 0 to 2 on each axis."""
    place = 3 ** np.arange(d)[::-1]
    return mixed[:, 0], mixed[:, place], mixed[:, place[:, None] + place]
