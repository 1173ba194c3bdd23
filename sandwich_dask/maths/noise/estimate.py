"""The noise of an array, from its tiles."""

import math
from dataclasses import replace

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.noise.blocks import sample
from sandwich_dask.maths.noise.evidence import is_noise
from sandwich_dask.maths.noise.flattest import Flattest
from sandwich_dask.maths.noise.record import AUTO, CORRELATED, WHITE, Noise
from sandwich_dask.maths.noise.slices import typical_sd

_WEAKEST = 0.1  # a lag-one correlation below this on every axis counts as none


def estimate(tiles: AnyArray, kind: str = AUTO) -> Noise:
    """The noise of ``tiles``, (tiles, replicates, *tile), in which NaN marks missing cells.

    With ``"auto"`` it is white unless the evidence is clear. With ``"correlated"`` all that
    neighbours share in the flattest blocks is taken for noise.
    """
    shape, count = tiles.shape, tiles.ndim - 2
    axes = [k for k in range(count) if tiles.shape[2 + k] > 1]
    tiles = tiles.reshape(*tiles.shape[:2], *(tiles.shape[2 + k] for k in axes))
    some = np.abs(tiles.flat[:: 1 + tiles.size // 509], dtype=float)
    unit = float(some.max(where=np.isfinite(some), initial=0))
    if unit and not 1e-9 < unit < 1e30:  # the fit takes fourth powers
        noise = estimate(tiles.reshape(shape).astype(float) / unit, kind)
        return replace(
            noise, sd=noise.sd * unit, slope=noise.slope * unit, level=noise.level * unit
        )
    if not axes or (blocks := sample(tiles)) is None:
        return Noise.white(0, count)
    direct = Flattest(blocks)
    noise = _judged(direct, kind)
    alike = noise.unclear or noise.kind == CORRELATED
    if alike and tiles.shape[1] > 1 and (changes := sample(tiles, differences=True)):
        noise = _settled(noise, direct, Flattest(changes), kind)
    if alike and blocks.lowest >= 0:
        noise = _in_foreground(noise, direct)
    if len(axes) == 1 and noise.kind == WHITE and not (noise.unclear or noise.slope):
        noise = replace(noise, sd=typical_sd(tiles.reshape(-1, tiles.shape[2])) or noise.sd)
    lags = dict(zip(axes, noise.autocorrelation, strict=True))
    return replace(noise, autocorrelation=tuple(lags.get(k, (1.0,)) for k in range(count)))


def _in_foreground(noise: Noise, flat: Flattest) -> Noise:
    """That of the bright blocks, if the flattest are the background of a magnitude image.

    Noise there is folded at zero, which makes it weaker and less correlated than in the object.
    """
    blocks = flat.blocks
    bright = blocks.mean**2 > 10 * blocks.squares[:, 1:].mean(1)
    if bright[flat.chosen].mean() > 0.85 or bright.mean() < 0.05:
        return noise
    other = _judged(Flattest(blocks.only(bright)), AUTO)
    stronger = other.kind == CORRELATED and min(other.lag_one) > min(noise.lag_one) + 0.03
    return other if stronger else noise


def _settled(noise: Noise, direct: Flattest, changes: Flattest, kind: str) -> Noise:
    """The noise of the differences between replicates, if texture that they share has hid it."""
    if not changes.floor:
        return noise
    left = changes.fit.variance / direct.fit.variance
    # Noise that replicates share cancels too, but then what is left has the same correlation.
    pairs = zip(direct.fit.autocorrelation, changes.fit.autocorrelation, strict=True)
    if not noise.unclear and left > 0.08 and all(a[1] - b[1] < 0.1 for a, b in pairs):
        return noise
    other = _judged(changes, kind, cancelled=left < 0.15)
    return noise if other.unclear else other


def _judged(flat: Flattest, kind: str, cancelled: bool = False) -> Noise:
    """With the texture ``cancelled``, levels that differ are the noise's own, and all count."""
    if not flat.floor:
        return Noise.white(0, len(flat.blocks.shape))
    alike = kind != WHITE and _correlated(flat, _WEAKEST * (kind == AUTO))
    if alike and (kind == CORRELATED or is_noise(flat, cancelled)):
        model = flat.model
        variance, lags = model.variance, tuple(map(_shortened, model.autocorrelation))
    else:
        variance, lags = flat.floor, ((1.0,),) * len(flat.blocks.shape)
    variance *= flat.shortfall if cancelled else 1
    level = float(flat.blocks.mean.mean()) if flat.slope else 0.0
    noise = Noise(math.sqrt(variance), lags, flat.slope * variance, level, flat.blocks.share)
    return replace(noise, unclear=alike and noise.kind == WHITE)


def _correlated(flat: Flattest, weakest: float) -> bool:
    if weakest and _is_level(flat, 1 + weakest):
        return False
    chance = 3.5 * flat.measured.scatter / math.sqrt(flat.bands.inner.sum())
    return any(abs(lags[1]) > max(weakest, chance) for lags in flat.fit.autocorrelation)


def _is_level(flat: Flattest, most: float) -> bool:
    """Whether the power varies by less than this factor along every axis, which spares a fit.

    A lag-one correlation of r makes it vary by about 1 + 4r.
    """
    if min(flat.blocks.shape) < 8:
        return False
    inner, measured = flat.bands.inner, flat.measured
    power = measured.power[inner] - measured.rounding
    for orders in flat.bands.orders[:, inner]:
        counts = np.bincount(orders)
        means = np.bincount(orders, power)[counts > 0] / counts[counts > 0]
        if not means.max() < most * means.min():
            return False
    return True


def _shortened(lags: FloatArray) -> tuple[float, ...]:
    return tuple(np.round(lags[: np.flatnonzero(np.abs(lags) > 1e-4)[-1] + 1], 6).tolist())
