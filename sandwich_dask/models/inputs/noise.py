"""The option ``noise``, checked against the axes that are smoothed."""

from dataclasses import replace
from typing import Any

from sandwich_dask.errors import InputError
from sandwich_dask.maths.noise.record import KINDS, Noise
from sandwich_dask.maths.noise.slices import NoiseBySlice
from sandwich_dask.models.inputs.arguments import Dimensions


def check_noise(value: Any, dimensions: Dimensions, slices: tuple[int, ...]) -> None:
    """Refuse all but one of ``KINDS``, or a record that fits these axes and slices."""
    if isinstance(value, NoiseBySlice):
        if value.shape != slices:
            raise InputError(
                f"noise is that of slices of shape {value.shape}, and per makes {slices}. Give "
                "the same per, or the noise of one slice, as in noise[0]."
            )
        value = value.flat[0]
    if isinstance(value, Noise):
        along(value, dimensions)
    elif not (value is None or (isinstance(value, str) and value in KINDS)):
        raise InputError(
            f"noise is {value!r}. Give 'auto', 'white', 'correlated', or a Noise from "
            "estimate_noise or Fit.noise."
        )


def along(noise: Noise, dimensions: Dimensions) -> Noise:
    """``noise`` along the smoothed axes: matched by name if they share any, else by position."""
    lags, ours = noise.autocorrelation, [str(dimensions.name(k)) for k in dimensions.smoothed]
    named = dict(zip(map(str, noise.dims or ()), lags, strict=False))
    if dimensions.names and named.keys() & set(ours):
        if unknown := [name for name in ours if name not in named]:
            raise InputError(
                f"noise was measured along {tuple(named)}, and says nothing of {unknown[0]!r}. "
                "Measure it along the dimensions that are smoothed."
            )
        lags = tuple(named[name] for name in ours)
    if len(lags) != len(ours):
        raise InputError(
            f"noise was measured along {len(lags)} axes, but {len(ours)} are smoothed. Measure it "
            "along the axes that are smoothed."
        )
    return replace(noise, autocorrelation=lags, dims=None)
