"""The weighted fit of an array in memory, as the smooth of a completed array.

With weights w of at most 1, the fit f is ``S z`` for ``z = w y + (1 - w) f``: the data, with the
fit in its holes. Put ``z = y + v u``, where ``v = sqrt(1 - w)``. Then

    (w + v (I - S) v) u = -v (I - S) y

which is symmetric, and costs one smoothing for each step of conjugate gradients.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray
from sandwich_dask.maths.weighted.modes import Modes, Remainder
from sandwich_dask.maths.weighted.pyramid import Pyramid

# The squared error that is left on the observed cells, over the gain of the last step.
_LEFT = 0.15


class Completion:
    """``values`` are zero at the holes, and near zero on average. Give a ``lam`` first.

    ``weights`` are booleans or floats, of the same shape. With ``single`` it works in float32
    if the weights allow. Axes that have no ``modes`` are carried along.
    """

    def __init__(
        self, values: AnyArray, weights: AnyArray, modes: Mapping[int, Modes], single: bool
    ) -> None:
        self.modes, most = modes, float(weights.max())
        self.weight = 1.0 if 0.25 <= most <= 1 or not most else most
        self.dtype = np.dtype("f4" if single and self.weight == 1 else "f8")
        self._values = np.array(values, self.dtype, order="C")
        if weights.dtype == bool:
            self.share = np.ascontiguousarray(weights)
            self._root = (~self.share).astype(self.dtype)
        else:
            self.share = np.ascontiguousarray(weights / self.weight, self.dtype)
            self._root = np.sqrt(1 - self.share)
        self._u: Any = None
        self.steps, self.error = 0, math.inf

    def move(self, lam: Mapping[int, float]) -> None:
        """Take another ``lam``, keeping what has been solved as the start."""
        costs = {k: lam[k] / self.weight * m.spectrum.eigenvalues for k, m in self.modes.items()}
        self._remainder = Remainder(self.modes, lam, self.weight, self.dtype)
        self._pyramid = Pyramid(self.modes, costs, self.share, self._root)
        if self._u is None:
            share = self.share.astype(self.dtype, copy=False)
            weighted = self._values if self.share.dtype == bool else share * self._values
            self._u = np.multiply(
                self._pyramid.guess(weighted, share), share == 0, dtype=self.dtype
            )
        self.error = math.inf

    def settle(self, allowed: float, most: int) -> None:
        """Step until the fit's weighted squared ``error`` is ``allowed``, or ``most`` times."""
        if self.error > allowed:
            self.error = self._descend(self._u, self.completed(), allowed, most)

    def completed(self) -> AnyArray:
        """The array whose smooth is the fit."""
        return np.asarray(self._values + self._moved(self._u))

    def coefficients(self) -> AnyArray:
        return self._remainder.coefficients(self.completed())

    def _moved(self, u: AnyArray) -> AnyArray:
        return u if self.share.dtype == bool else self._root * u

    def _descend(self, u: AnyArray, completed: AnyArray, allowed: float, most: int) -> float:
        """Conjugate gradients, with ``u`` changed in place. Gives the estimated error."""
        binary = self.share.dtype == bool
        residual, image, fresh, direction = (np.empty_like(u) for _ in range(4))
        spare = completed

        self._remainder(completed, residual, (image, fresh))
        residual *= self._root
        if not binary:
            residual += self.share * u
        direction[...], error, slope = 0, math.inf, math.inf
        for _ in range(most):
            self._pyramid(residual, fresh, spare)
            slope, previous = float(np.vdot(residual, fresh)), slope
            direction *= slope / previous
            direction += fresh
            self._remainder(self._moved(direction), image, (fresh, spare))
            image *= self._root
            if not binary:
                image += self.share * direction
            curvature = float(np.vdot(direction, image))
            if slope <= 0 or curvature <= 0:
                return 0.0 if not slope else error
            length = slope / curvature
            u -= np.multiply(direction, length, out=spare)
            self.steps, error = self.steps + 1, _LEFT * self.weight * length * slope
            if error <= allowed:
                break
            residual -= np.multiply(image, length, out=spare)
        return error
