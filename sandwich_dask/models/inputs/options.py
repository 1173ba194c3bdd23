"""The options of a fit on a grid, as the user gave them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from sandwich_dask.models.inputs.arguments import AxisSpec


@dataclass(frozen=True)
class Options:
    """The keyword arguments of ``fit``, as given."""

    dims: Sequence[Hashable] | None = None
    coords: Any = None
    knots: Any = None
    degree: Any = 3
    penalty_order: Any = 2
    basis: Any = None
    period: Any = None
    lam: Any = None
    edf: Any = None
    fwhm: Any = None
    criterion: str = "gcv"
    inflation: float = 1.0
    mask: Any = None
    weights: Any = None
    robust: bool = False
    fill: bool = False
    per: AxisSpec = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Pick the options out of a function's ``locals()``."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})

    def given(self) -> dict[str, Any]:
        """Those that are not None, as keyword arguments."""
        return {name: value for name, value in vars(self).items() if value is not None}
