"""Directions, which are smoothed on the circle: 350 and 10 degrees average to 0, not to 180."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.errors import InputError
from sandwich_dask.labelled.axes import coordinate_kind, full_turn, matches

COMPONENTS = "cos_sin"
"""The leading dimension along which an angle's cosine and sine are carried, sharing one lam."""

_ANGULAR = r"(angular_|arc_?)?(deg(rees?)?|°)([_ ]?\(?(t|true|north|from|clockwise).*)?|rad(ians?)?"
_CIRCULAR = (
    r"(.*[\W_])?(direction|azimuth|heading|bearing|course|aspect|phase|yaw|orientation"
    r"|\w*dir|m?wd|dd)\d*([\W_].*)?"
)
_LINEAR = r".*(spread|deviation|std|error|uncertainty|variance|width|tendency|shear).*"
_SAMPLE_CELLS = 2**18


def turn_of(name: Any, attrs: Mapping[Any, Any]) -> float | None:
    """A full circle in the variable's unit, if it holds directions. A slope does not wrap."""
    units, standard_name = attrs.get("units"), attrs.get("standard_name")
    texts = [standard_name] if standard_name else [attrs.get("long_name"), name]
    if units is None:
        is_angle = matches(r"\w+_(from|to)_direction", standard_name)
    elif coordinate_kind(None, {"units": units}) == "longitude":
        is_angle = True
    else:
        by_name = matches(_CIRCULAR, *texts) or matches(r"degrees?[_ ]t(rue)?", units)
        is_angle = matches(_ANGULAR, units) and by_name and not matches(_LINEAR, *texts)
    return full_turn(attrs) if is_angle else None


def as_vectors(angles: NDArray[Any], turn: float) -> NDArray[Any]:
    """(2, *shape): the cosine and the sine."""
    radians = angles.astype(np.result_type(angles.dtype, np.float32)) * (2 * np.pi / turn)
    with np.errstate(invalid="ignore"):  # an infinity is a hole
        return np.stack([np.cos(radians), np.sin(radians)])


def as_angles(vectors: Any, turn: float, start: float) -> Any:
    """The directions of ``vectors``, from ``start`` to a turn above it. Lazy if they are."""
    angles = np.arctan2(vectors[1], vectors[0]) * (turn / (2 * np.pi))
    return ((angles - start) % turn) % turn + start  # a tiny negative rounds to a whole turn


def start_of(angles: Any, turn: float, low: float | None) -> float:
    """Where the source's circle starts: at 0, or half a turn below. Reads a sample, if need be."""
    if low is None:
        sample = sampled(angles)
        low = sample[sample >= -turn / 2].min(initial=0)
    return -turn / 2 if low < 0 else 0.0


def sampled(array: Any) -> NDArray[Any]:
    """The cells of a box at the start, the middle and the end, read now, in one vector."""
    side = int(_SAMPLE_CELLS ** (1 / max(sum(n > 1 for n in array.shape), 1)))
    starts = {tuple(max(n - side, 0) * half // 2 for n in array.shape) for half in range(3)}
    boxes = [array[tuple(slice(i, i + side) for i in start)] for start in sorted(starts)]
    return np.concatenate(compute(*boxes) if hasattr(array, "dask") else boxes, axis=None)


def refusal(what: str) -> InputError:
    return InputError(
        f"The data are directions, which are smoothed on the circle, where {what} is not offered. "
        "Smooth the vector's components instead, or remove the units to take them as plain numbers."
    )
