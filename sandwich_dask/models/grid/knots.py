"""How many knots an axis gets. It depends on the shape, options and data, never on the chunks."""

import math
from collections.abc import Sequence

from sandwich_dask.maths.pspline.axis import Axis

# A core is small while it keeps to both of these.
SMALL_KNOTS = 2048
SMALL_COEFFICIENTS = 2**24
# What the smoother may pass of the fastest wave that the knots can hold.
_PASSED = 0.03
_LEAST = 35
_PER_WIDTH = 6
_PER_EDF = 4


def for_width(span: float, fwhm: float) -> int:
    """Enough that a spike's response is the same wherever it falls between two knots."""
    return max(_LEAST, math.ceil(min(_PER_WIDTH * span / fwhm, 2**62)))


def for_edf(edf: float) -> int:
    """Enough that ``lam``, and not the knots, sets the degrees of freedom."""
    return max(_LEAST, math.ceil(min(_PER_EDF * edf, 2**62)))


def widest_spacing(axis: Axis, lam: float) -> float:
    """The most samples that a segment can hold, with no loss, where ``axis`` has this ``lam``."""
    wave = (lam * axis.stiffness * _PASSED) ** (0.5 / axis.penalty_order)
    return float(max(math.pi * wave * min((axis.degree + 1) / 4, 1), 1))


def for_spacing(axis: Axis, spacing: float) -> int:
    """For that many samples in a segment. Thinning by less than half saves too little."""
    most, thinning = axis.most_knots, spacing / axis.crowding
    return most if thinning < 2 else min(max(_LEAST, math.ceil(most / thinning)), most)


def with_defaults(
    knots: Sequence[int | None],
    most: Sequence[int],
    degrees: Sequence[int],
    coefficients: int | None = None,
) -> list[int]:
    """Cap each count at ``most``, and fill in those that are None.

    They get a knot at every sample, thinned by one factor until the coefficients are few enough.
    """

    def thinned(share: float) -> list[int]:
        return [
            min(top, min(max(1, int(top * share)), SMALL_KNOTS) if given is None else given)
            for given, top in zip(knots, most, strict=True)
        ]

    def fits(share: float) -> bool:
        sizes = (k + degree if k else 1 for k, degree in zip(thinned(share), degrees, strict=True))
        return math.prod(sizes) <= (coefficients or SMALL_COEFFICIENTS)

    if fits(1.0):
        return thinned(1.0)
    low, high = 0.0, 1.0
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return thinned(low)
