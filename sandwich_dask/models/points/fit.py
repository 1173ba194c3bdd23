"""The fit to scattered points that users hold."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sandwich_dask.engine.graph.chunked import normalised
from sandwich_dask.engine.graph.windows import Chunks
from sandwich_dask.engine.points import rows
from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.models.inputs.arguments import Dimensions
from sandwich_dask.models.inputs.coordinates import Scale
from sandwich_dask.models.inputs.tables import as_table, frozen

_GRID_CHUNK = 2**20  # cells


class Surface(Protocol):
    """What a method gives. Its functions take x (n, d) and covariates (n, k), and go to workers."""

    @property
    def lam(self) -> Any: ...
    @property
    def rss(self) -> float: ...
    @property
    def edf(self) -> float: ...
    @property
    def values(self) -> rows.RowFunction: ...
    @property
    def variance(self) -> rows.RowFunction:
        """Of ``values``, over the noise variance."""

    @property
    def reach(self) -> FloatArray | None:
        """(d, 2): the box outside which values are given only on request."""

    def effects(self) -> tuple[FloatArray, FloatArray]:
        """The covariates' coefficients, and their variances over the noise variance."""

    def on_grid(self, samples: Sequence[FloatArray], chunks: Chunks) -> Any:
        """``values`` on a grid, lazily, or None if there is no better way than point by point."""

    def describe(self) -> str: ...


@dataclass(frozen=True, eq=False, repr=False)
class PointFit:
    """A smooth function of scattered points, and the statistics of its fit. From ``fit_points``.

    Values at points are float64, and lazy if the points are. A row with a missing coordinate or
    covariate gives NaN. Values on a grid are always lazy.
    """

    method: str
    used: int  # rows
    dropped: int  # rows with a missing value, or outside ``bounds``
    _surface: Surface
    _x: Any
    _covariates: Any  # or None

    @property
    def lam(self) -> Any:
        """The weight of the penalty: a number for a thin plate, and one for each axis if binned."""
        return self._surface.lam

    @property
    def edf(self) -> float:
        """Effective degrees of freedom: the trace of the smoother."""
        return self._surface.edf

    @property
    def rss(self) -> float:
        """The residual sum of squares of the points. If binned, each is taken at its bin."""
        return self._surface.rss

    @property
    def sigma(self) -> float:
        """The points' noise sd, ``sqrt(rss / (used - edf))``; NaN if the fit interpolates."""
        return math.sqrt(self.rss / self._spare)

    @property
    def gcv(self) -> float:
        """``(rss / used) / (1 - edf / used)**2``; NaN if the fit interpolates."""
        return self.rss * self.used / self._spare**2

    @property
    def effects(self) -> FloatArray:
        """The coefficient of each covariate."""
        return frozen(self._surface.effects()[0])

    @property
    def effect_errors(self) -> FloatArray:
        """The Bayesian standard error of each of ``effects``."""
        return frozen(self.sigma * np.sqrt(self._surface.effects()[1]))

    def fitted(self) -> Any:
        """The values at the rows that were given, dropped ones included.

        A binned fit keeps x itself and not a copy, and gives NaN where ``predict`` would refuse.
        """
        return self._at_own_rows(self._surface.values)

    def predict(self, x: Any, *, covariates: Any = None, extrapolate: bool = False) -> Any:
        """The (m,) values at points x, (m, d).

        ``covariates`` is (m, k), or k values for all the points. A binned fit refuses points
        more than a bin outside its bins, unless ``extrapolate``.
        """
        return self._at_points(self._surface.values, x, covariates, extrapolate)

    def standard_error(
        self, x: Any = None, *, covariates: Any = None, extrapolate: bool = False
    ) -> Any:
        """Wahba's Bayesian standard error of ``predict(x)``, or with no x of ``fitted()``.

        It is NaN where a binned fit is extrapolated.
        """
        if x is not None:
            return self._at_points(self._errors, x, covariates, extrapolate)
        if covariates is not None:
            raise InputError("covariates is given without x. Give both, or neither.")
        return self._at_own_rows(self._errors)

    def predict_grid(
        self, coords: Any, *, covariates: Any = None, extrapolate: bool = False, chunks: Any = None
    ) -> Any:
        """A lazy dask array of the values on a grid: ``coords`` has a vector for each column of x.

        ``covariates`` has one value for each, and ``chunks`` are about 2**20 cells by default.
        """
        samples, chunks = self._grid(coords, extrapolate, chunks)
        function = self._holding(self._surface.values, covariates)
        direct = self._surface.on_grid(samples, chunks)
        return rows.on_grid(function, samples, chunks) if direct is None else direct

    def standard_error_grid(
        self, coords: Any, *, covariates: Any = None, extrapolate: bool = False, chunks: Any = None
    ) -> Any:
        """The standard error of ``predict_grid``, likewise lazy."""
        samples, chunks = self._grid(coords, extrapolate, chunks)
        return rows.on_grid(self._holding(self._errors, covariates), samples, chunks)

    def __repr__(self) -> str:
        lam = ", ".join(f"{value:.4g}" for value in np.atleast_1d(self.lam))
        dropped = f" ({self.dropped:,} dropped)" if self.dropped else ""
        return (
            f"{self.method.capitalize()} fit of {self.used:,} points{dropped} "
            f"in {self._x.shape[1]}-D\n"
            f"  {self._surface.describe()}, lam {lam}\n"
            f"  edf {self.edf:.4g}, sigma {self.sigma:.4g}, gcv {self.gcv:.4g}"
        )

    @property
    def _spare(self) -> float:
        spare = self.used - self.edf
        return spare if spare > 1e-9 * self.used else math.nan

    @property
    def _errors(self) -> rows.RowFunction:
        return functools.partial(_errors, self._surface.variance, self.sigma)

    def _at_own_rows(self, function: rows.RowFunction) -> Any:
        if self._covariates is not None:
            return rows.at_rows(function, self._x, self._covariates)
        within = functools.partial(_within, self._holding(function, None), self._surface.reach)
        return rows.at_rows(within, self._x)

    def _at_points(
        self, function: rows.RowFunction, x: Any, covariates: Any, anywhere: bool
    ) -> Any:
        x = as_table(x, "x", columns=self._x.shape[1])
        function = functools.partial(_checked, function, None if anywhere else self._surface.reach)
        count = self._covariate_count
        if count and np.shape(covariates) not in ((), (count,)):
            return rows.at_rows(function, x, as_table(covariates, "covariates", len(x), count))
        return rows.at_rows(self._holding(function, covariates), x)

    @property
    def _covariate_count(self) -> int:
        return 0 if self._covariates is None else int(self._covariates.shape[1])

    def _holding(self, function: rows.RowFunction, covariates: Any) -> rows.RowFunction:
        """``function`` of x alone, with each covariate held at one value."""
        count = self._covariate_count
        if covariates is None and count:
            raise InputError(
                f"The fit has {count} covariate(s). Give their values as covariates=, or "
                "covariates=0 for the spline alone."
            )
        if covariates is not None and not count:
            raise InputError("covariates is given, but the fit has none. Leave it out.")
        values = np.asarray(0 if covariates is None else covariates)
        if values.dtype.kind not in "biuf" or values.shape not in ((), (count,)):
            raise InputError(f"covariates is {covariates!r}. Give {count} number(s), one for each.")
        return functools.partial(_held, function, np.broadcast_to(rows.floats(values), count))

    def _grid(self, coords: Any, anywhere: bool, chunks: Any) -> tuple[list[FloatArray], Chunks]:
        d = self._x.shape[1]
        vectors = Dimensions.parse((1,) * d, None, None).vectors(coords)
        if any(x is None for x in vectors):
            raise InputError(f"coords lacks an axis. Give {d} vectors, one for each column of x.")
        samples = [Scale().floats(x, f"The coords of axis {k}") for k, x in enumerate(vectors)]
        if not anywhere:
            _require_within(np.array([[x.min(), x.max()] for x in samples]).T, self._surface.reach)
        shape = tuple(map(len, samples))
        size = round(_GRID_CHUNK ** (1 / d)) if chunks is None else chunks
        return samples, normalised(size, shape, np.float64)


def _errors(variance: rows.RowFunction, sigma: float, *tables: FloatArray) -> FloatArray:
    return sigma * np.sqrt(variance(*tables))


def _held(function: rows.RowFunction, values: FloatArray, x: FloatArray) -> FloatArray:
    return function(x, np.broadcast_to(values, (len(x), len(values))))


def _within(function: rows.RowFunction, reach: FloatArray | None, x: FloatArray) -> FloatArray:
    if reach is None:
        return function(x)
    clipped = np.clip(x, *reach.T)
    return np.where((clipped == x).all(axis=1), function(clipped), np.nan)


def _checked(
    function: rows.RowFunction, reach: FloatArray | None, x: FloatArray, covariates: FloatArray
) -> FloatArray:
    _require_within(x, reach)
    return function(x, covariates)


def _require_within(x: FloatArray, reach: FloatArray | None) -> None:
    if reach is not None and (outside := (x < reach[:, 0]) | (x > reach[:, 1])).any():
        row, k = np.argwhere(outside)[0]
        raise InputError(
            f"Coordinate {k} is {x[row, k]:g}, outside the fitted range of {reach[k, 0]:g} to "
            f"{reach[k, 1]:g}. Stay within it, or pass extrapolate=True."
        )
