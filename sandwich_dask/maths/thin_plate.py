"""Thin-plate splines: exact, and of low rank. Each is diagonal after one decomposition."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.maths.selection.lam import select
from sandwich_dask.maths.selection.squared_core import SquaredCore

_SLAB = 2**21  # radial values at a time
_CENTRES = 2000  # of a low-rank basis, unless twice the rank is more
_DEPENDENT = 1e-7  # a column this close to the span of the others adds nothing


def polynomial_count(d: int, order: int) -> int:
    """The dimension of the penalty's null space."""
    return math.comb(order + d - 1, d)


def radial(left: FloatArray, right: FloatArray, order: int) -> FloatArray:
    """The Green's function of the penalty, between each row of ``left`` and each of ``right``."""
    d, m = left.shape[1], order
    squares: FloatArray = cdist(left, right, "sqeuclidean")
    common = 4**m * math.pi ** (d / 2) * math.factorial(m - 1)
    if d % 2:
        squares **= m - d / 2
        squares *= math.gamma(d / 2 - m) / common
        return squares
    values: FloatArray = np.log(np.maximum(squares, 1e-300))
    values *= (-1) ** (m + 1 + d // 2) / (common * math.factorial(m - d // 2))
    values *= squares ** (m - d // 2)
    return values


@dataclass(frozen=True, eq=False)
class Frame:
    """Moves the points to a ball of diameter 1, where the polynomials are well conditioned.

    Every axis has the same scale, so the fit is that on the coordinates as given.
    """

    order: int
    origin: FloatArray  # (d,)
    scale: float
    levels: FloatArray  # (covariates,)

    @classmethod
    def around(cls, x: FloatArray, covariates: FloatArray, order: int) -> "Frame":
        origin = x.mean(axis=0)
        radius = float(np.linalg.norm(x - origin, axis=1).max())
        return cls(order, origin, 2 * radius or 1.0, covariates.mean(axis=0))

    @property
    def lam_unit(self) -> float:
        """The ``lam`` on the given coordinates that is 1 in this frame."""
        return float(self.scale ** (2 * self.order - len(self.origin)))

    def place(self, x: FloatArray) -> FloatArray:
        return (x - self.origin) / self.scale

    def polynomials(self, placed: FloatArray) -> FloatArray:
        terms = (
            term
            for degree in range(self.order)
            for term in itertools.combinations_with_replacement(range(placed.shape[1]), degree)
        )
        return np.column_stack([placed[:, list(term)].prod(axis=1) for term in terms])

    def unpenalised(self, placed: FloatArray, covariates: FloatArray) -> FloatArray:
        return np.hstack([self.polynomials(placed), covariates - self.levels])


@dataclass(frozen=True, eq=False)
class Plate:
    """The fitted function: radial functions about the centres, polynomials and covariates."""

    frame: Frame
    centres: FloatArray  # (centres, d), placed
    radial_weights: FloatArray  # (centres,)
    linear_weights: FloatArray  # (polynomials + covariates,)

    def terms(
        self, x: FloatArray, covariates: FloatArray
    ) -> Iterator[tuple[FloatArray, FloatArray]]:
        """The unpenalised and the radial functions at the points, a slab of rows at a time."""
        return _terms(self.frame, self.centres, x, covariates)

    def __call__(self, x: FloatArray, covariates: FloatArray) -> FloatArray:
        return np.concatenate(
            [
                linear @ self.linear_weights + radials @ self.radial_weights
                for linear, radials in self.terms(x, covariates)
            ]
        )


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The smoother is 1 on the unpenalised columns X = QR, and e / (e + lam) on each mode."""

    triangle: FloatArray  # R
    modes: FloatArray  # (centres, modes): each mode's radial weights
    overlap: FloatArray  # (columns of X, modes): Q' times each mode's values at the data
    strengths: FloatArray  # (modes,): e, descending
    resolution: float  # strengths below this are rounding error
    # Q and Q'KQ, for the exact form. Its prior varies between the centres in ways no mode does.
    exact: tuple[FloatArray, FloatArray] | None

    def inverse(self, lam: float) -> FloatArray:
        """``1 / (e + lam)``, and 0 where that is rounding error."""
        total = self.strengths + lam
        return np.asarray(1 / np.where(total > self.resolution, total, np.inf))

    def variance(self, linear: FloatArray, radials: FloatArray, lam: float) -> FloatArray:
        """The posterior variance, over the noise's, of the functionals with these terms."""
        along = linalg.solve_triangular(self.triangle, linear.T, trans="T").T
        spread = (radials @ self.modes - along @ self.overlap) ** 2 @ self.inverse(lam)
        if self.exact is not None:
            basis, inner = self.exact
            prior = np.sum(along * (along @ inner - 2 * radials @ basis), axis=1)
            spread = np.maximum(prior - spread, 0) / (lam if lam > self.resolution else np.nan)
        return np.asarray(np.sum(along**2, axis=1) + spread)


@dataclass(frozen=True, eq=False)
class ThinPlate:
    """A solved problem."""

    plate: Plate
    decomposition: Decomposition
    lam: float  # on the coordinates as given
    rss: float
    edf: float

    def variance(self, x: FloatArray, covariates: FloatArray) -> FloatArray:
        """Wahba's posterior variance at the points, over the noise variance."""
        return np.concatenate([self._variance(*terms) for terms in self.plate.terms(x, covariates)])

    def effects(self) -> tuple[FloatArray, FloatArray]:
        """The covariates' coefficients, and their variances over the noise variance."""
        weights = self.plate.linear_weights
        picks = np.eye(len(weights))[len(weights) - len(self.plate.frame.levels) :]
        nothing = np.zeros((len(picks), len(self.plate.centres)))
        return picks @ weights, self._variance(picks, nothing)

    def _variance(self, linear: FloatArray, radials: FloatArray) -> FloatArray:
        return self.decomposition.variance(linear, radials, self.lam / self.plate.frame.lam_unit)


@dataclass(frozen=True, eq=False)
class _Response:
    """y, about its mean, in the coordinates of a decomposition."""

    linear: FloatArray  # Q'y
    core: FloatArray  # along each mode's unit vector
    gains: FloatArray  # a mode's weight is ``gains * core / (e + lam)``
    outside: float  # the sum of squares that is left


def fit_thin_plate(
    x: FloatArray,
    y: FloatArray,
    covariates: FloatArray,
    order: int,
    rank: int | None,
    lam: float | None,
    criterion: Criterion,
) -> ThinPlate:
    """Minimise RSS + ``lam`` J for finite x (n, d), y (n,) and covariates (n, k)."""
    frame, level = Frame.around(x, covariates, order), float(y.mean())
    if rank is None:
        centres = frame.place(x)
        parts, response = _exact(frame, centres, covariates, y - level)
    else:
        centres = _centres(frame.place(x), max(_CENTRES, 2 * rank))
        parts, response = _low_rank(frame, centres, x, covariates, y - level, rank)
    if lam is None:
        lam = frame.lam_unit * _choose(parts, response, len(y), level, criterion)
    inverse = parts.inverse(lam / frame.lam_unit)
    kept = parts.strengths * inverse
    weights = response.gains * response.core * inverse
    linear = linalg.solve_triangular(parts.triangle, response.linear - parts.overlap @ weights)
    linear[0] += level
    rss = response.outside + float(np.sum((response.core * (1 - kept)) ** 2))
    plate = Plate(frame, centres, parts.modes @ weights, linear)
    return ThinPlate(plate, parts, lam, rss, len(linear) + float(kept.sum()))


def _choose(
    parts: Decomposition, response: _Response, n: int, level: float, criterion: Criterion
) -> float:
    seen = parts.strengths > parts.resolution
    free = np.zeros(len(parts.triangle))
    eigenvalues = np.concatenate([free, 1 / parts.strengths[seen]])
    # The unpenalised part is fitted whatever lam is, so a strong trend cannot cancel RSS away.
    squares = np.concatenate([free, response.core[seen] ** 2])
    outside = response.outside + float(np.sum(response.core[~seen] ** 2))
    rounding = 1e-24 * (n * level**2 + float(response.linear @ response.linear))
    core = SquaredCore(squares, (eigenvalues,), (eigenvalues,), outside, n, rounding=rounding)
    return float(select(core, criterion)[0])


def _exact(
    frame: Frame, centres: FloatArray, covariates: FloatArray, y: FloatArray
) -> tuple[Decomposition, _Response]:
    """Repeated locations need no care: they give modes of no strength."""
    linear = frame.unpenalised(centres, covariates)
    basis, triangle = np.linalg.qr(linear)
    _require_independent(triangle, frame)
    radials = radial(centres, centres, frame.order)
    size = float(np.linalg.norm(radials))
    crossed = basis.T @ radials
    inner = crossed @ basis
    # Project the radial matrix off X, and push X's own directions below all the other eigenvalues.
    # That is Q2'KQ2 without the n x n matrix Q2.
    half = crossed - (inner - size * np.eye(len(inner))) @ basis.T / 2
    radials -= np.hstack([basis, half.T]) @ np.vstack([half, basis.T])
    strengths, modes = linalg.eigh(radials.T, overwrite_a=True, driver="evd")
    descending = slice(None, len(inner) - 1, -1)
    strengths, modes = np.maximum(strengths[descending], 0), modes[:, descending].copy()
    parts = Decomposition(triangle, modes, crossed @ modes, strengths, 1e-14 * size, (basis, inner))
    trend = basis.T @ y
    return parts, _Response(trend, (y - basis @ trend) @ modes, np.ones(len(strengths)), 0.0)


def _low_rank(
    frame: Frame,
    centres: FloatArray,
    x: FloatArray,
    covariates: FloatArray,
    y: FloatArray,
    rank: int,
) -> tuple[Decomposition, _Response]:
    """Wood's regression spline: the weights lie in the radial matrix's leading eigenvectors."""
    whitened = _whitened_basis(frame, centres, rank)
    p = polynomial_count(x.shape[1], frame.order) + covariates.shape[1]
    size = p + whitened.shape[1] + 1
    triangle, start = np.zeros((size, size)), 0
    for linear, radials in _terms(frame, centres, x, covariates):
        rows = np.column_stack([linear, radials @ whitened, y[start : start + len(linear)]])
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))
        start += len(rows)
    _require_independent(triangle[:p, :p], frame)
    left, gains, right = np.linalg.svd(triangle[p:-1, p:-1])
    resolution = 1e-20 * float(gains.max(initial=0)) ** 2
    overlap = triangle[:p, p:-1] @ right.T
    parts = Decomposition(triangle[:p, :p], whitened @ right.T, overlap, gains**2, resolution, None)
    core = triangle[p:-1, -1] @ left
    return parts, _Response(triangle[:p, -1], core, gains, float(triangle[-1, -1] ** 2))


def _whitened_basis(frame: Frame, centres: FloatArray, rank: int) -> FloatArray:
    """Radial weights (centres, functions) for functions that are orthonormal under J."""
    values, vectors = linalg.eigh(radial(centres, centres, frame.order), driver="evd")
    leading = np.argsort(-np.abs(values))[:rank]
    values, vectors = values[leading], vectors[:, leading]
    polynomials = frame.polynomials(centres)
    allowed = np.linalg.qr(vectors.T @ polynomials, mode="complete")[0][:, polynomials.shape[1] :]
    roughness, turn = np.linalg.eigh(allowed.T * values @ allowed)
    keep = roughness > 1e-14 * np.abs(values).max()
    return np.asarray(vectors @ (allowed @ turn[:, keep] / np.sqrt(roughness[keep])))


def _centres(placed: FloatArray, most: int) -> FloatArray:
    """The distinct locations, or a sample of them that does not depend on the rows' order."""
    distinct = np.unique(placed, axis=0)
    if len(distinct) <= most:
        return distinct
    return distinct[np.random.default_rng(0).choice(len(distinct), most, replace=False)]


def _terms(
    frame: Frame, centres: FloatArray, x: FloatArray, covariates: FloatArray
) -> Iterator[tuple[FloatArray, FloatArray]]:
    step = max(_SLAB // len(centres), len(centres) // 2)
    for start in range(0, max(len(x), 1), step):
        placed = frame.place(x[start : start + step])
        linear = frame.unpenalised(placed, covariates[start : start + step])
        yield linear, radial(placed, centres, frame.order)


def _require_independent(triangle: FloatArray, frame: Frame) -> None:
    """Raise if a column of X = QR lies in the span of those before it."""
    lengths = np.linalg.norm(triangle, axis=0)
    d, polynomials = len(frame.origin), len(triangle) - len(frame.levels)
    # A coordinate or a covariate that is constant leaves only its rounding error once centred.
    offsets = np.zeros(len(triangle))
    offsets[1:polynomials] = 1 + np.abs(frame.origin).max() / frame.scale
    offsets[polynomials:] = np.abs(frame.levels)
    least = _DEPENDENT * lengths + 1e-14 * offsets * lengths[0]
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) <= least)
    if not len(dependent):
        return
    if dependent[0] >= polynomials:
        raise InputError(
            f"Covariate {dependent[0] - polynomials} is constant, or a sum of the other covariates "
            f"and a polynomial in x of degree {frame.order - 1}, which the spline already has. "
            "Leave it out."
        )
    if dependent[0] <= d:
        raise InputError(
            f"The points are collinear, coplanar or all in one place: they do not span the {d} "
            "dimension(s) of x. Give coordinates along their line or plane, in fewer columns."
        )
    raise InputError(
        f"The points lie on a curve or surface, such as a circle, that leaves a polynomial of "
        f"degree {frame.order - 1} undetermined. Give a lower order, or points off it."
    )
