"""How many knots an axis gets. It depends on the shape and the options, never on the chunks."""

import math
from collections.abc import Sequence

MOST_KNOTS = 8192  # the spectrum takes O(knots**3) time and O(knots**2) memory
_DEFAULT_KNOTS = 2048
_DEFAULT_COEFFICIENTS = 2**24
_LEAST = 35
_PER_WIDTH = 6
_PER_EDF = 4


def for_width(span: float, fwhm: float) -> int:
    """Enough that a spike's response is the same wherever it falls between two knots."""
    return max(_LEAST, math.ceil(min(_PER_WIDTH * span / fwhm, MOST_KNOTS)))


def for_edf(edf: float) -> int:
    """Enough that ``lam``, and not the knots, sets the degrees of freedom."""
    return max(_LEAST, math.ceil(min(_PER_EDF * edf, MOST_KNOTS)))


def with_defaults(
    knots: Sequence[int | None], most: Sequence[int], degrees: Sequence[int]
) -> list[int]:
    """Cap each count at ``most``, and fill in those that are None.

    They get a knot at every sample, thinned by one factor until the coefficients are few enough.
    """

    def thinned(share: float) -> list[int]:
        return [
            min(top, min(max(1, int(top * share)), _DEFAULT_KNOTS) if given is None else given)
            for given, top in zip(knots, most, strict=True)
        ]

    def fits(share: float) -> bool:
        sizes = (k + degree if k else 1 for k, degree in zip(thinned(share), degrees, strict=True))
        return math.prod(sizes) <= _DEFAULT_COEFFICIENTS

    if fits(1.0):
        return thinned(1.0)
    low, high = 0.0, 1.0
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return thinned(low)
