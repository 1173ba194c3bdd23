"""The fitted surface that users hold."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.selection import width
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.models.grid.result import display, surface
from sandwich_dask.models.grid.result.finish import Finish, Tally
from sandwich_dask.models.grid.result.solution import Grid, Solution
from sandwich_dask.models.inputs.arguments import PerAxis


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A tensor-product spline, with the statistics of its fit. Made by ``fit`` and ``load_fit``.

    Arrays are lazy if the input was, in its chunks unless ``chunks`` says otherwise. They come from
    the coefficients, except on the local path of a large and detailed array: that has too many to
    hold, so its arrays read the input again. With ``per``, each number is an array with
    one value for each slice.
    """

    _grid: Grid
    _solution: Solution
    _criterion: Criterion
    _data: Any = None  # for ``plot`` alone
    _finish: Finish = field(default_factory=Finish)

    @property
    def lam(self) -> Any:
        """The weight of the penalty along each smoothed axis."""
        return self._by_axis(list(map(self._by_slice, np.moveaxis(self._solution.lam, -1, 0))))

    @property
    def knots(self) -> Any:
        """The number of segments along each smoothed axis."""
        return self._by_axis([axis.knots for axis in self._grid.axes])

    @property
    def fwhm(self) -> Any:
        """The full width at half maximum of the response to a spike, along each smoothed axis.

        In coordinate units, at the middle sample; infinite if the axis is too short to show it.
        """
        return self._by_axis([self._by_slice(widths) for widths in self._widths()])

    @property
    def edf(self) -> Any:
        """Effective degrees of freedom: the trace of the smoother."""
        return self._by_slice(self._solution.edf)

    @property
    def rss(self) -> Any:
        """The residual sum of squares."""
        return self._by_slice(self._solution.rss)

    @property
    def gcv(self) -> Any:
        """``(rss / N) / (1 - edf / N)**2``, whatever the criterion; NaN if the fit interpolates."""
        return self._by_slice(self._gcv())

    @property
    def sigma(self) -> Any:
        """The noise sd: ``noise.sd`` if it is correlated, and else ``sqrt(rss / (N - edf))``.

        That is NaN if the fit interpolates.
        """
        return self._by_slice(self._solution.sigma)

    @property
    def noise(self) -> Any:
        """The ``Noise`` that the fit used. With ``per``, index it for that of one slice."""
        noise, axes = self._solution.noises, self._by_axis(self._grid.axes)
        return (noise.named(list(axes)) if isinstance(axes, dict) else noise)[()]

    def fitted(self, *, chunks: Any = None) -> Any:
        """The smoothed array."""
        values = surface.evaluate(self._grid, self._solution, chunks=chunks)
        return self._as_fitted(self._finish.apply(values))

    def standard_error(self, order: PerAxis[int] = None, *, chunks: Any = None) -> Any:
        """Wahba's Bayesian standard error of ``fitted()``, or of the derivative of ``order``.

        With missing cells, weights or ``robust`` it is exact for a small fit, and is then computed
        now. For a larger one it is estimated from the weights around each cell.
        """
        from sandwich_dask.models.grid.result.errors import standard_error

        orders = surface.derivative_orders(self._grid, 0 if order is None else order)
        return self._as_error(standard_error(self._grid, self._solution, orders, chunks), orders)

    def derivative(self, order: PerAxis[int], *, chunks: Any = None) -> Any:
        """A mixed partial derivative on the input's grid, per coordinate unit or per second.

        ``order`` is given per axis, as in ``(1, 0)`` or ``{"x": 1}``. One number applies to all.
        """
        orders = surface.derivative_orders(self._grid, order)
        values = surface.evaluate(self._grid, self._solution, orders=orders, chunks=chunks)
        return self._as_derivative(values, orders)

    def predict(self, coords: Any, *, extrapolate: bool = False, chunks: Any = None) -> Any:
        """The surface on another grid: one vector, in any order, for each smoothed axis.

        An axis left out, or given None, keeps its samples. With ``extrapolate`` the outermost
        polynomial pieces run on past the fitted range. Missing cells are filled.
        """
        samples = surface.new_samples(self._grid, coords, extrapolate)
        values = surface.evaluate(self._grid, self._solution, samples, chunks=chunks)
        return self._as_predicted(
            self._finish.clipped(values), self._grid.dimensions.vectors(coords)
        )

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the fit now, as a Zarr store at a path or URL, for ``load_fit``."""
        from sandwich_dask.models.grid.result.saved import Saved, save

        saved = Saved(self._grid, self._solution, self._criterion, self._finish, *self._labels())
        save(saved, path, overwrite, storage_options)

    def plot(self, path: str | os.PathLike[str] | None = None, *, data: Any = None) -> Any:
        """A Matplotlib figure of central slices and of the criterion, saved to ``path`` if given.

        It reads the slices shown, now. A loaded fit shows data and residuals if given ``data``.
        """
        from sandwich_dask.models.grid.result.plot import draw

        data, like = self._data if data is None else data, getattr(self, "_like", None)
        noise = self._solution.noises[tuple(n // 2 for n in self._grid.slices)]
        return draw(self._grid, self._solution, self._criterion, data, path, noise=noise, like=like)

    def summary(self) -> dict[str, Any]:
        """The settings and the statistics, ready for JSON. What is not finite is None."""
        statistics = {"sigma": self._solution.sigma, "gcv": self._gcv()}
        said = display.summary(
            self._grid, self._solution, self._criterion, self._widths(), statistics
        )
        tallies: list[Tally] = []
        if self._finish.clips and self._grid.chunks is None:  # a lazy one would take a whole pass
            values = surface.evaluate(self._grid, self._solution)
            self._finish.apply(values, lambda _, tally: tallies.append(tally))
        return said | self._finish.summary(tallies)

    def __repr__(self) -> str:
        return display.as_text(self.summary())

    def _repr_html_(self) -> str:
        return display.as_html(self.summary())

    def _gcv(self) -> FloatArray:
        solution = self._solution
        return np.asarray(
            solution.residual_sd**2 * solution.cells / (solution.cells - solution.edf)
        )

    def _widths(self) -> list[FloatArray]:
        of = np.vectorize(width.fwhm, [float], excluded={0})
        return [of(axis, self._solution.lam[..., i]) for i, axis in enumerate(self._grid.axes)]

    # The accessor's fit overrides the rest, to put labels on what users get.

    def _by_axis(self, values: Sequence[Any]) -> Any:
        return tuple(values)

    def _by_slice(self, values: FloatArray) -> Any:
        return np.array(values) if self._grid.per else float(values)

    def _as_fitted(self, values: Any) -> Any:
        return values

    def _as_error(self, values: Any, orders: Sequence[int]) -> Any:
        return values

    def _as_derivative(self, values: Any, orders: Sequence[int]) -> Any:
        return values

    def _as_predicted(self, values: Any, coords: Sequence[Any]) -> Any:
        return values

    def _labels(self) -> tuple[Any, ...]:
        return ()
