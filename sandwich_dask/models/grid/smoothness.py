"""How much one axis is to be smoothed: by ``lam``, ``edf`` or ``fwhm``, or as the data says."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.maths.pspline import response
from sandwich_dask.maths.pspline.axis import P_SPLINE, Axis
from sandwich_dask.maths.selection import width
from sandwich_dask.models.grid import knots
from sandwich_dask.models.inputs.coordinates import Scale


@dataclass(frozen=True, eq=False)
class Smoothness:
    option: str | None  # None: chosen from the data
    value: Any
    label: str  # the axis, as messages name it
    in_seconds: bool = False

    @classmethod
    def parse(
        cls, lam: Any, edf: Any, fwhm: Any, scale: Scale, label: str, slices: tuple[int, ...]
    ) -> "Smoothness":
        given = [name for name, v in (("lam", lam), ("edf", edf), ("fwhm", fwhm)) if v is not None]
        if len(given) > 1:
            raise InputError(
                f"{' and '.join(given)} are given together for {label}. Give one of them."
            )
        if fwhm is not None:
            return cls("fwhm", scale.length(fwhm, f"fwhm for {label}"), label, scale.is_time)
        if edf is not None:
            if not isinstance(edf, numbers.Real) or not 0 < float(edf) < math.inf:
                raise InputError(f"edf for {label} is {edf!r}. Give a positive number.")
            return cls("edf", float(edf), label)
        if lam is None:
            return cls(None, math.nan, label)
        value = np.asarray(lam)
        if value.dtype.kind not in "iuf" or not np.all((value >= 0) & np.isfinite(value)):
            raise InputError(
                f"lam for {label} is {value.tolist()!r}. Give a finite number that is not "
                "negative, or None to choose it from the data."
            )
        if value.shape not in ((), slices):
            each = f", or an array of shape {slices} with one for each slice" if slices else ""
            raise InputError(f"lam for {label} has shape {value.shape}. Give one number{each}.")
        return cls("lam", value.astype(float), label)

    def knots(self, span: float) -> int | None:
        """The knots that follow from this amount of smoothing, if any do."""
        if self.option == "fwhm":
            return knots.for_width(span, self.value)
        return knots.for_edf(self.value) if self.option == "edf" else None

    def leaves_knots(self, axis: Axis) -> bool:
        """Whether the data may decide the knots, for all that this and the basis say."""
        return self.option is None and axis.kind == P_SPLINE

    def lam(self, axis: Axis) -> Any:
        """``lam``, or NaN if it is to be chosen. Raises if the axis cannot reach the amount."""
        if self.option in (None, "lam"):
            return self.value
        if len(axis) == 1:
            return 0.0
        if self.option == "edf":
            lam = width.lam_for_edf(axis, self.value)
            if abs(response.edf(axis, lam) / self.value - 1) > 1e-6:
                raise InputError(
                    f"edf for {self.label} is {self.value:g}, which {len(axis)} samples with "
                    f"{axis.knots} knots cannot reach. Give a value from "
                    f"{axis.nullity} to {response.rank(axis)}."
                )
            return lam
        lam = width.lam_for_fwhm(axis, self.value)
        reached = width.fwhm(axis, lam)
        if abs(reached / self.value - 1) > 0.01:
            unit = " seconds" * self.in_seconds
            raise InputError(
                f"fwhm for {self.label} is {self.value:g}{unit}, which cannot be reached. "
                + _remedy(axis, reached, self.value)
            )
        return lam


def _remedy(axis: Axis, reached: float, wanted: float) -> str:
    if math.isinf(reached) and axis.knots >= len(axis) - 1:
        return f"An axis of {len(axis)} samples is too short for it: leave that axis unsmoothed."
    if reached < wanted:
        return f"The axis is too short for more than {reached:.4g}: give less, or use edf."
    narrowest = f"The narrowest that {axis.knots} knots allow is {reached:.4g}: "
    if axis.knots < len(axis) - 1:
        return narrowest + "leave out knots, or give a larger fwhm."
    return narrowest + "give a larger fwhm, in coordinate units, or leave that axis unsmoothed."
