"""Kernel smoothers, applied along each axis in turn."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.chunked import chunks_of
from sandwich_dask.engine.passes.reconstruct import reconstruct
from sandwich_dask.errors import InputError
from sandwich_dask.maths.kernel.weights import LOCAL_POLYNOMIAL, covariances
from sandwich_dask.maths.linalg.band import Band
from sandwich_dask.models.inputs.arguments import AxisSpec, PerAxis, whole_number
from sandwich_dask.models.kernel.choice import noise_variance, solve_kernel
from sandwich_dask.models.kernel.problem import KernelOptions, KernelProblem, pose_kernel
from sandwich_dask.models.kernel.sums import Residuals, Smoothers, with_halos


@dataclass(frozen=True, eq=False, repr=False)
class KernelFit:
    """A kernel smoother ``S``, with the statistics of its fit. Made by ``kernel_fit``.

    It has no coefficients, so it keeps the data: a copy of a NumPy array, or a reference to a
    lazy one. Arrays are lazy if the input was, in its chunks.
    """

    _problem: KernelProblem
    _smoothers: Smoothers
    _sums: Residuals

    @property
    def bandwidth(self) -> Any:
        """Along each smoothed axis, in coordinate units or seconds.

        A bandwidth that may vary along its axis is an array with one value for each sample.
        """
        values: list[Any] = []
        for k, smoother in self._smoothers.items():
            h = np.array(smoother.bandwidth)
            values.append(h[self._problem.sortings[k].backward] if h.ndim else float(h))
        return self._by_axis(values)

    @property
    def edf(self) -> float:
        """Effective degrees of freedom: the trace of ``S``."""
        return self._sums.edf

    @property
    def rss(self) -> float:
        """The residual sum of squares."""
        return self._sums.rss

    @property
    def sigma(self) -> float:
        """The noise sd, ``sqrt(rss / (N - 2 edf + trace(S'S)))``; NaN if the fit interpolates."""
        return math.sqrt(noise_variance(self._sums, math.prod(self._problem.dimensions.shape)))

    def fitted(self) -> Any:
        """The smoothed array. Computing a lazy one reads the input."""
        return self._as_fitted(_apply(self._problem, self._smoothers))

    def standard_error(self) -> Any:
        """The sd of each cell of ``fitted()`` under independent noise: ``sigma * sqrt(diag SS')``.

        It leaves out the bias, and the uncertainty of a chosen bandwidth. No data is read.
        """
        problem, columns = self._problem, {}
        for k, n in enumerate(problem.dimensions.shape):
            factor = np.ones(n)
            if k in self._smoothers:
                band = self._smoothers[k].band()
                factor = np.sqrt(covariances(band, band))[problem.sortings[k].backward]
            columns[k] = Band(np.zeros(n, np.intp), factor[:, None], 1)
        sigma = np.full((1,) * len(columns), self.sigma, problem.dtype)
        return self._as_error(reconstruct(sigma, columns, problem.chunks, problem.dtype))

    def derivative(self, order: PerAxis[int]) -> Any:
        """A mixed partial derivative of the local polynomials, per coordinate unit or per second.

        ``order`` is given per axis, as in ``(1, 0)`` or ``{"x": 1}``, and is at most the degree.
        One number applies to all. Computing a lazy result reads the input.
        """
        dimensions, orders = self._problem.dimensions, []
        given = dimensions.per_axis(order, "order", 0)
        for value, (k, smoother) in zip(given, self._smoothers.items(), strict=True):
            orders.append(whole_number(value, f"order for {dimensions.label(k)}", 0))
            if orders[-1] > smoother.degree:
                raise InputError(
                    f"order for {dimensions.label(k)} is {value}, but the fit has degree "
                    f"{smoother.degree} there. Fit local polynomials of degree {value} or more."
                )
        return self._as_derivative(_apply(self._problem, self._smoothers, orders), orders)

    def __repr__(self) -> str:
        dimensions = self._problem.dimensions
        lines = [f"Kernel fit of {' x '.join(map(str, dimensions.shape))}"]
        for k, smoother in self._smoothers.items():
            local = smoother.method == LOCAL_POLYNOMIAL
            ends = (f"{end(smoother.bandwidth):.4g}" for end in (np.min, np.max))
            lines.append(
                f"{dimensions.label(k)}: {smoother.kernel.name}, "
                f"{f'degree {smoother.degree}' if local else smoother.method}, "
                f"bandwidth {' to '.join(dict.fromkeys(ends))}"
                f"{' s' * self._problem.scales[k].is_time}"
                f"{f' by {self._problem.criterion}' * (k in self._problem.free)}"
            )
        return "\n  ".join([*lines, f"edf {self.edf:.6g}, sigma {self.sigma:.4g}"])

    # The accessor's fit overrides the rest, to put labels on what users get.

    def _by_axis(self, values: Sequence[Any]) -> Any:
        return tuple(values)

    def _as_fitted(self, values: Any) -> Any:
        return values

    def _as_error(self, values: Any) -> Any:
        return values

    def _as_derivative(self, values: Any, orders: Sequence[int]) -> Any:
        return values


def kernel_fit(
    array: Any,
    axis: AxisSpec = None,
    *,
    dims: Sequence[Hashable] | None = None,
    coords: Any = None,
    kernel: PerAxis[str] = "epanechnikov",
    degree: PerAxis[int] = None,
    bandwidth: PerAxis[Any] = None,
    method: PerAxis[str] = "local-polynomial",
    criterion: str = "gcv",
) -> KernelFit:
    """Fit a kernel smoother along each axis. This reads the data now.

    With every bandwidth given, it reads the data once. Choosing bandwidths reads a lazy array of
    more than 2**22 cells again at each round of the search: about ``1 + 4 d`` times for d
    axes, and fewer at small bandwidths. A smaller one is read once and searched in memory.

    The options from ``coords`` to ``method`` take one value, a sequence over the smoothed axes,
    or a mapping by name or position. None, for one axis or for all, is the default. Along each
    axis, the length times the most samples in one support may be at most 2**25.

    Parameters
    ----------
    array
        Real numbers in a NumPy, dask or Zarr array. NaN, infinite and masked cells are refused.
    axis
        The axes to smooth; by default all. The others are carried along, and share the bandwidth.
    dims
        A name for every axis, for use in ``axis`` and mappings.
    coords
        Numbers or times, in any order and with ties; by default 0, 1, 2 and so on. The unit of
        times is the second.
    kernel
        ``"epanechnikov"``, ``"biweight"``, ``"triangular"``, ``"uniform"`` or ``"gaussian"``.
    degree
        Of the local polynomials, from 0 (Nadaraya-Watson) to 7; by default 1.
    bandwidth
        The kernel's half-width, or the Gaussian's sd, in coordinate units or as a timedelta. An
        axis's entry may be a vector with one value for each sample. By default it is chosen
        from the data.
    method
        ``"local-polynomial"``, or the weights of ``"priestley-chao"`` or ``"gasser-mueller"``,
        which take no degree.
    criterion
        What chooses the bandwidths that are not given: ``"gcv"``, ``"aicc"``, leave-one-out
        ``"cv"``, ``"plug-in"`` (degree 0 or 1; two more reads), or ``"piecewise-aicc"``, which
        cuts one-dimensional data into pieces that each have their own.
    """
    options = KernelOptions.among(locals())
    if _is_labelled(array):
        labelled: KernelFit = array.sandwich.kernel_fit(axis, **_for_accessor(options))
        return labelled
    return KernelFit(*fit_parts(pose_kernel(array, axis, options)))


def kernel_smooth(
    array: Any,
    axis: AxisSpec = None,
    *,
    dims: Sequence[Hashable] | None = None,
    coords: Any = None,
    kernel: PerAxis[str] = "epanechnikov",
    degree: PerAxis[int] = None,
    bandwidth: PerAxis[Any] = None,
    method: PerAxis[str] = "local-polynomial",
    criterion: str = "gcv",
) -> Any:
    """``kernel_fit(...).fitted()``: NumPy for NumPy, and a lazy dask array for dask or Zarr.

    Choosing a bandwidth reads the data now, several times if it is large, as ``kernel_fit`` says.
    With every bandwidth given, a lazy array is not read until the result is computed, and NaN
    is refused only then. The result is float64 for float64 and 32- or 64-bit integer input,
    and float32 for the rest.
    """
    options = KernelOptions.among(locals())
    if _is_labelled(array):
        return array.sandwich.kernel_smooth(axis, **_for_accessor(options))
    return smoothed(pose_kernel(array, axis, options))


def fit_parts(problem: KernelProblem) -> tuple[KernelProblem, Smoothers, Residuals]:
    """Read the data now, and give the fields of a ``KernelFit``."""
    if problem.chunks is None:
        # The fit must not change when its owner next writes to the array.
        problem = replace(problem, array=problem.array.copy())
    return problem, *solve_kernel(problem)


def smoothed(problem: KernelProblem) -> Any:
    """The smoothed array, with no read for statistics that nobody will see."""
    smoothers = solve_kernel(problem)[0] if problem.free else problem.smoothers
    return _apply(problem, smoothers)


def _apply(problem: KernelProblem, smoothers: Smoothers, orders: Sequence[int] = ()) -> Any:
    data = problem.sorted_data()
    if (chunks := chunks_of(data)) is not None:
        with_halos(chunks, [smoothers])  # for its warning
    pairs = zip(smoothers.items(), orders or [0] * len(smoothers), strict=True)
    bands = {k: smoother.band(order) for (k, smoother), order in pairs}
    return problem.unsorted(reconstruct(data, bands, chunks, problem.dtype))


def _is_labelled(array: Any) -> bool:
    # Its bare values would lose the spacing of its coordinates, and silently.
    return hasattr(array, "dims") and hasattr(array, "sandwich")


def _for_accessor(options: KernelOptions) -> dict[str, Any]:
    if options.dims is not None:
        raise InputError("dims is given, but the array has names of its own. Leave it out.")
    return {name: value for name, value in vars(options).items() if name != "dims"}
