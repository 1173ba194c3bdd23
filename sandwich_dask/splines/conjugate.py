"""Conjugate gradients on many independent systems at once, one for each slice."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from sandwich_dask.splines.band import FloatArray


class System(Protocol):
    """``H x = b``, with H positive semi-definite. Scalars have one value for each slice."""

    resolution: float  # a gain below this share of the whole is rounding error

    def apply(self, vector: Any) -> Any: ...

    def precondition(self, residual: Any) -> Any: ...

    def dot(self, left: Any, right: Any) -> FloatArray: ...

    def add(self, vector: Any, scale: FloatArray, other: Any) -> Any: ...


class Iterate(NamedTuple):
    """``gain`` is ``2 b'x - x'Hx``. It rises to ``b'H^-1 b``, short by the error ``e'He``."""

    x: Any
    residual: Any
    gain: FloatArray
    error: FloatArray  # an estimate of e'He


def starting_at(system: System, target: Any, x: Any = None) -> Iterate:
    """The iterate at ``x``, which costs a product, or with None at zero."""
    if x is None:
        x = system.add(target, np.array(-1.0), target)
        gain = system.dot(x, x)
        return Iterate(x, target, gain, gain + np.inf)
    residual = system.add(target, np.array(-1.0), system.apply(x))
    gain = system.dot(x, target) + system.dot(x, residual)
    return Iterate(x, residual, gain, gain + np.inf)


def descend(
    system: System, start: Iterate, allowed: Callable[[FloatArray], FloatArray], most: int
) -> Iterate:
    """Step until each slice's error is at most ``allowed(gain)``, or ``most`` times.

    The preconditioner may vary from step to step. A slice that has arrived stays where it is,
    so its result does not depend on the others.
    """
    x, residual, gain, error = start
    del start
    error = np.full_like(gain, np.inf)
    direction = image = None
    curvature = before = np.zeros_like(gain)
    for step in range(1, most + 1):
        going = error > allowed(gain)
        if not going.any():
            break
        fresh = system.precondition(residual)
        if direction is not None:
            fresh = system.add(fresh, -_ratio(system.dot(fresh, image), curvature), direction)
        direction, image = fresh, None
        image = system.apply(direction)
        curvature, slope = system.dot(direction, image), system.dot(direction, residual)
        # If H is singular, a step along rounding error could be of any length.
        error = np.where(going & (slope <= system.resolution * gain), 0, error)
        going &= error > 0
        length = going * _ratio(slope, curvature)
        x = system.add(x, length, direction)
        residual = system.add(residual, -length, image)
        gained = length * slope
        gain = gain + gained
        # Beside a large hole the error falls only as a power of the step count. What remains is
        # then about the latest gain times that count. Gains also zigzag, hence the one before.
        error = np.where(going, step * np.maximum(gained, np.sqrt(gained) * np.sqrt(before)), error)
        before = gained
    return Iterate(x, residual, gain, error)


def _ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
    return np.asarray(np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0))
