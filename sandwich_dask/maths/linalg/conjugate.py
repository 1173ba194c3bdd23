"""Conjugate gradients on many independent systems at once, one for each slice."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from sandwich_dask.maths.linalg.band import FloatArray

# What an earlier solve leaves is its slow modes, so small first gains must not pass for the end.
_STEPS_BEHIND_A_START = 10


class System(Protocol):
    """``H x = b``, with H positive semi-definite. Scalars have one value for each slice."""

    resolution: float  # a gain below this share of the whole is rounding error

    def apply(self, vector: Any) -> Any: ...

    def precondition(self, residual: Any) -> Any: ...

    def dot(self, left: Any, right: Any) -> FloatArray: ...

    def roughness(self, vector: Any) -> FloatArray:
        """The penalty's part of ``v'Hv``."""

    def add(self, vector: Any, scale: FloatArray, other: Any) -> Any: ...


class Iterate(NamedTuple):
    """``gain`` is ``2 b'x - x'Hx``. It rises to ``b'H^-1 b``, short by the error ``e'He``."""

    x: Any
    residual: Any
    gain: FloatArray
    error: FloatArray  # an estimate of e'He, times the share of it that counts
    steps: int = 0


def starting_at(system: System, target: Any, x: Any = None) -> Iterate:
    """The iterate at ``x``, which costs a product, or with None at zero."""
    if x is None:
        x = _minus(system, target, target)
        gain = system.dot(x, x)
        return Iterate(x, target, gain, gain + np.inf)
    residual = _minus(system, target, system.apply(x))
    gain = system.dot(x, target) + system.dot(x, residual)
    return Iterate(x, residual, gain, gain + np.inf, _STEPS_BEHIND_A_START)


def descend(
    system: System,
    start: Iterate,
    allowed: Callable[[FloatArray], FloatArray],
    most: int,
    unseen: float = 1.0,
) -> Iterate:
    """Step until each slice's error is at most ``allowed(gain)``, or ``most`` times.

    Error that is not on the observed cells counts ``unseen`` times. The preconditioner may vary
    from step to step. A slice that has arrived stays, so it does not depend on the others.
    """
    x, residual, gain, error, steps = start
    del start
    direction = image = mark = None
    curvature = before = np.zeros_like(gain)
    share = np.ones_like(gain)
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
        length = (going & (slope > system.resolution * gain)) * _ratio(slope, curvature)
        x = system.add(x, length, direction)
        residual = system.add(residual, -length, image)
        gained = length * slope
        gain, steps = gain + gained, steps + 1
        if unseen < 1 and step in (4, 8, 16, 32 * (step // 32)):
            if mark is not None:
                share = unseen + (1 - unseen) * _seen_share(system, (x, residual), mark)
            mark = x, residual
        # Beside a large hole the error falls only as a power of the step count. What remains is
        # then about the latest gain times that count. Gains also zigzag, hence the one before.
        latest = np.maximum(gained, np.sqrt(gained) * np.sqrt(before))
        error, before = np.where(going, share * steps * latest, error), gained
    return Iterate(x, residual, gain, error, steps)


def _seen_share(system: System, now: tuple[Any, Any], then: tuple[Any, Any]) -> FloatArray:
    """How much of the way between two iterates and their residuals is on the observed cells.

    Over several steps the fast modes cancel, so it looks like the error that remains.
    """
    way = _minus(system, now[0], then[0])
    whole = system.dot(way, then[1]) - system.dot(way, now[1])
    return np.clip(1 - _ratio(system.roughness(way), whole), 0, 1)


def _minus(system: System, left: Any, right: Any) -> Any:
    return system.add(left, np.array(-1.0), right)


def _ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
    return np.asarray(np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0))
