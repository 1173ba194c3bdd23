"""The weighted fit of an array in memory, as the smooth of a completed array.

With weights w of at most 1, the fit f is ``S z`` for ``z = w y + (1 - w) f``: the data, with the
fit in its holes. Put ``z = y + v u``, where ``v = sqrt(1 - w)``. Then

    (w + v (I - S) v) u = -v (I - S) y

which is symmetric, and costs one smoothing for each step of conjugate gradients.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray
from sandwich_dask.maths.weighted.modes import Modes, Remainder, is_separable
from sandwich_dask.maths.weighted.pyramid import Pyramid

# The squared error that is left on the observed cells, over the gain of the last step.
_LEFT = 0.15
_PART = 2**16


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
        self.dtype = np.dtype("f4" if single and is_separable(modes, self.weight) else "f8")
        self._binary = weights.dtype == bool
        if self._binary:
            self.share = np.ascontiguousarray(weights)
            self._root = (~self.share).astype(self.dtype)
        else:
            self.share = np.ascontiguousarray(weights / self.weight, self.dtype)
            self._root = np.sqrt(1 - self.share)
        self.take(values)

    def take(self, values: AnyArray) -> None:
        """Start afresh with other values."""
        self.values = np.ascontiguousarray(values, self.dtype)
        self._u: Any = None
        # The cost is RSS plus penalty, and the error is the fit's weighted sum of squared errors.
        self.steps, self.error, self.cost = 0, math.inf, 0.0

    def move(self, lam: Mapping[int, float]) -> None:
        """Take another ``lam``, keeping what has been solved as the start."""
        costs = {k: lam[k] / self.weight * m.spectrum.eigenvalues for k, m in self.modes.items()}
        self._remainder = Remainder(self.modes, lam, self.weight, self.dtype)
        self._pyramid = Pyramid(self.modes, costs, self.share, self._root)
        self.error = math.inf

    def settle(self, allowed: Callable[[float], float], most: int) -> None:
        """Conjugate gradients, until the ``error`` is ``allowed(cost)``, or for ``most`` steps."""
        if self.error <= allowed(self.cost):
            return
        if self._u is None:
            weighted = self.values if self._binary else self.share * self.values
            guess = self._pyramid.guess(weighted, self.share.astype(self.dtype, copy=False))
            self._u = np.multiply(
                guess, self._root if self._binary else self.share == 0, dtype=self.dtype
            )
        u, spare = self._u, self.completed()
        gradient, image, fresh, direction = (np.empty_like(u) for _ in range(4))
        self._remainder(spare, gradient)
        cost = dot(spare, gradient) + (0 if self._binary else dot(self.share * u, u))
        self._finish(gradient, u)
        self.cost, direction[...], slope = self.weight * cost, 0, math.inf
        for _ in range(most):
            self._pyramid(gradient, fresh, spare)
            slope, previous = dot(gradient, fresh), slope
            direction *= slope / previous
            direction += fresh
            self._remainder(self._moved(direction), image)
            curvature = dot(direction, self._finish(image, direction))
            if slope <= 0 or curvature <= 0:  # only rounding is left
                self.error = 0.0
                break
            u -= np.multiply(direction, slope / curvature, out=spare)
            gain = self.weight * slope**2 / curvature
            self.steps, self.error, self.cost = self.steps + 1, _LEFT * gain, self.cost - gain
            if self.error <= allowed(self.cost):
                break
            gradient -= np.multiply(image, slope / curvature, out=spare)

    def completed(self) -> AnyArray:
        """The array whose smooth is the fit."""
        return np.asarray(self.values + self._moved(self._u))

    def coefficients(self) -> AnyArray:
        return self._remainder.coefficients(self.completed())

    def residuals(self) -> AnyArray:
        """``values`` less the fit, at the holes too."""
        residuals = self._remainder(self.completed())
        residuals -= self._moved(self._u)
        return residuals

    def density(self) -> AnyArray:
        """By carried slice, the ``share`` that the smoother finds around a typical cell."""
        share, axes = self.share.astype(self.dtype), tuple(self.modes)
        total = share.sum(axes, float, keepdims=True)
        share *= share - self._remainder(share)
        return np.asarray(
            np.where(total, share.sum(axes, float, keepdims=True), 1) / np.where(total, total, 1)
        )

    def _moved(self, u: AnyArray) -> AnyArray:
        return u if self._binary else self._root * u

    def _finish(self, remainder: AnyArray, u: AnyArray) -> AnyArray:
        """``w u + v remainder``, in its place."""
        remainder *= self._root
        if not self._binary:
            remainder += self.share * u
        return remainder


def dot(left: AnyArray, right: AnyArray) -> float:
    """In parts, which keeps a long sum in float32 exact to six digits."""
    left, right = left.reshape(-1), right.reshape(-1)
    parts = (slice(start, start + _PART) for start in range(0, len(left), _PART))
    return math.fsum(np.dot(left[part], right[part]) for part in parts)
