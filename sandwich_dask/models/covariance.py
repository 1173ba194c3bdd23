"""The covariance function of curves on a common grid, and its principal components."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.chunked import as_dask, chunks_of, normalised
from sandwich_dask.engine.graph.layout import Layout
from sandwich_dask.engine.passes.project import read_core
from sandwich_dask.engine.passes.reconstruct import reconstruct
from sandwich_dask.engine.points.rows import floats
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.errors import InputError, KnotsWarning, warn
from sandwich_dask.maths import covariance as maths
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.pspline.axis import MOST_KNOTS, Axis
from sandwich_dask.models.grid.problem import pose
from sandwich_dask.models.inputs.arguments import as_array, whole_number
from sandwich_dask.models.inputs.options import Options
from sandwich_dask.models.inputs.tables import frozen

_DEFAULT_KNOTS = 500
_EXPLAINED = 0.99
_LARGEST_IN_MEMORY = 16_384  # samples; the matrix is then 2 GiB
_TILE = 2048


@dataclass(frozen=True, eq=False, repr=False)
class CovarianceFit:
    """A smoothed covariance function. Made by ``fit_covariance``; its arrays are read-only NumPy.

    ``mean + scores @ eigenfunctions`` gives the curves without their noise.
    """

    mean: FloatArray  # (J,)
    eigenvalues: FloatArray  # (components,), descending
    eigenfunctions: FloatArray  # (components, J), orthonormal under the trapezoid rule
    scores: FloatArray  # (n, components)
    noise_variance: float
    total_variance: float  # the sum of all the eigenvalues, whether kept or not
    lam: float
    _axis: Axis
    _coefficients: FloatArray
    _lazy: bool

    @property
    def knots(self) -> int:
        """The number of segments."""
        return self._axis.knots

    def covariance(self, *, chunks: Any = None) -> Any:
        """The (J, J) surface, from every positive eigenvalue and without the noise.

        It is lazy if the curves were, or if ``chunks`` is given.
        """
        samples, band = len(self._axis), self._axis.band
        if chunks is not None or self._lazy:
            chunks = normalised(_TILE if chunks is None else chunks, (samples, samples), float)
        elif samples > _LARGEST_IN_MEMORY:
            raise InputError(
                f"The covariance of {samples:,} samples takes {8e-9 * samples**2:.1f} GB. "
                f"Pass chunks={_TILE} for a lazy array, or use the eigenfunctions."
            )
        return reconstruct(self._coefficients, {0: band, 1: band}, chunks, np.float64)

    def __repr__(self) -> str:
        shown = [f"{value:.4g}" for value in self.eigenvalues[:6]]
        listed = ", ".join(shown + ["..."] * (len(self.eigenvalues) > 6)) or "none"
        share = self.eigenvalues.sum() / self.total_variance if self.total_variance else 1
        return (
            f"Covariance of {len(self.scores):,} curves at {len(self.mean):,} samples\n"
            f"  eigenvalues {listed} ({share:.1%} of the variance)\n"
            f"  knots {self.knots}, lam {self.lam:.4g}, noise variance {self.noise_variance:.4g}"
        )


def fit_covariance(
    curves: Any,
    *,
    coords: Any = None,
    components: int | None = None,
    knots: int | None = None,
    degree: int = 3,
    penalty_order: int = 2,
    lam: float | None = None,
) -> CovarianceFit:
    """Smooth the sample covariance C of noisy curves: ``S (C - noise_variance I) S``.

    This reads the curves now, twice: for their mean, and to project them on the basis. It never
    forms a J x J matrix.

    Parameters
    ----------
    curves
        (n, J) finite numbers, one curve a row, in a NumPy, dask or Zarr array.
    coords
        The J places where they were sampled: strictly monotonic numbers, or times, whose unit
        is the second. By default a DataArray's own, or else ``linspace(0, 1, J)``. Eigenvalues
        are integrals over them.
    components
        How many eigenfunctions to keep, if that many eigenvalues are positive. By default, the
        fewest that explain 99% of the variance.
    knots, degree, penalty_order
        Of the smoother S, as in ``fit``. By default a knot at each sample, up to 500.
    lam
        The weight of the penalty, on both sides. By default it minimises an unbiased estimate of
        the surface's squared error.
    """
    array = as_array(curves, "curves")
    if array.ndim != 2 or array.shape[0] < 2:
        raise InputError(f"curves has shape {array.shape}. Give two or more curves, one a row.")
    if components is not None:
        components = whole_number(components, "components", 1)
    n, samples = array.shape
    if coords is None:
        labelled = hasattr(curves, "dims") and curves.dims[1] in getattr(curves, "coords", ())
        coords = curves.coords[curves.dims[1]].values if labelled else np.linspace(0, 1, samples)
    options = Options(
        coords=coords,
        knots=_DEFAULT_KNOTS if knots is None else knots,
        degree=degree,
        penalty_order=penalty_order,
        lam=lam,
    )
    problem = pose(array, 1, options)
    (axis,), lam = problem.grid.axes, float(problem.fixed_lam[0])
    spectrum = axis.spectrum
    if samples < axis.penalty_order + 2:
        raise InputError(
            f"Curves of {samples} samples are too short to tell noise from signal. Give at least "
            f"{axis.penalty_order + 2} samples, with one curve a row."
        )

    average, cores, variation = _read(array, problem.layout, axis)
    (gram,) = compute(cores.T @ cores)
    core = gram / (n - 1)
    squares = np.diag(core)
    outside = _outside(axis, variation / (n - 1), squares)
    pilot = maths.lam_for_curves(axis, squares, outside, n - 1)
    # The lam that suits one curve leaves signal in its residuals, and no number of curves would
    # average that bias away. Less smoothing makes it fall faster than the sampling error.
    noise = maths.noise_variance(axis, squares, outside, pilot / (n - 1) ** 0.5)
    if np.isnan(lam):
        lam = maths.lam_for_covariance(axis, core, noise, n - 1)
    kept = spectrum.shrinkage(lam)
    found = maths.Components.of(axis, kept[:, None] * (core - noise * np.eye(len(core))) * kept)
    mean, mean_lam = _smooth_mean(axis, average)
    if noise > 1e-6 * variation / (n * samples):
        _warn_if_knots_limit(axis, min(pilot, mean_lam))

    variances, coefficients = found.variances, spectrum.rotation @ found.cores
    if components is None:
        components = int(np.searchsorted(np.cumsum(variances), _EXPLAINED * variances.sum())) + 1
    functions = axis.band.times(coefficients[:, :components]).T
    signs = np.sign(functions[np.arange(len(functions)), np.abs(functions).argmax(axis=1)])
    (scores,) = compute(cores @ (found.predictor(noise)[:, :components] * signs))
    return CovarianceFit(
        frozen(mean),
        frozen(variances[:components]),
        frozen(functions * signs[:, None]),
        frozen(scores),
        noise,
        float(variances.sum()),
        lam,
        axis,
        coefficients * variances @ coefficients.T,
        problem.grid.chunks is not None,
    )


def _read(array: Any, layout: Layout, axis: Axis) -> tuple[FloatArray, Any, float]:
    """The mean curve, and the centred curves' cores (n, rank) and sum of squares about levels."""
    if chunks_of(array) is None:
        array = floats(array)
    else:
        array = as_dask(array, layout.task_chunks).map_blocks(floats, meta=np.empty((0, 0)))
    with np.errstate(invalid="ignore", over="ignore"):
        (average,) = compute(array.mean(axis=0), label="mean")
    if not np.isfinite(average).all():
        raise InputError(
            f"curves has a missing or infinite value in column {np.isfinite(average).argmin()}. "
            "Drop those curves, or drop those columns and give the coords of the rest."
        )
    cores, moments = read_core(array - average, layout, {1: axis.spectrum.rotation}, ())
    if not isinstance(cores, np.ndarray):
        cores = cores.map_blocks(np.asarray, meta=np.empty((0, 0)))
    return average, cores, float(moments[..., 2].sum())


def _outside(axis: Axis, variation: float, squares: FloatArray) -> float:
    """The part of a sum of squares about the level that the basis cannot reach."""
    return 0.0 if len(squares) == len(axis) else max(variation - float(squares[1:].sum()), 0.0)


def _smooth_mean(axis: Axis, average: FloatArray) -> tuple[FloatArray, float]:
    spectrum, level = axis.spectrum, average.mean()
    varying = average - level
    core = axis.band.sparse().T @ varying @ spectrum.rotation
    lam = maths.lam_for_curves(axis, core**2, _outside(axis, varying @ varying, core**2), 1)
    return level + axis.band.times(spectrum.rotation @ (core * spectrum.shrinkage(lam))), lam


def _warn_if_knots_limit(axis: Axis, lam: float) -> None:
    rank, most = axis.spectrum.rank, min(len(axis) - 1, MOST_KNOTS)
    edf = float(axis.spectrum.edf(lam))
    if rank < len(axis) and axis.knots < most and edf > 0.75 * rank:
        warn(
            f"The knots limit the fit: the curves or their mean use {edf:.1f} of the {rank} "
            "degrees of freedom on offer, so finer detail is blurred or taken for noise. "
            f"Try knots={min(2 * axis.knots, most)}.",
            KnotsWarning,
        )
