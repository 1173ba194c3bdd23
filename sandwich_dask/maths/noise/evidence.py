"""Telling noise from texture.

Noise has one level in all flat blocks. It is also short of range and separable, being what a
small filter along each axis has made of independent values. Texture is seldom all of these.
The limits were set between noise added to real brains, and crops of real textures.
"""

import math

import numpy as np

from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.noise.flattest import Flattest

_FEWEST_BLOCKS = 16
_PLENTY = 100  # blocks, which a weak or a strong correlation needs
_WEAK, _STRONG, _STRONGEST = 0.3, 0.8, 0.92  # lag-one correlations
_UNEVEN = 0.35  # the most that the level may rise from the flattest tenth to the next two
_TWISTED = 0.28


def is_noise(flat: Flattest, cancelled: bool) -> bool:
    """Whether the correlation that ``flat`` shows is clearly that of noise.

    If the texture has been ``cancelled``, levels that differ are the noise's own.
    """
    fit, blocks = flat.fit, flat.blocks
    long = [lags for lags, n in zip(fit.autocorrelation, blocks.shape, strict=True) if n > 3]
    if not long or flat.count < _FEWEST_BLOCKS or not all(map(_short, long)):
        return False
    strongest, share = max(abs(lags[1]) for lags in long), fit.variance / blocks.variance
    # No smooth signal gives the negative second lag of a spectrum that has been cut off.
    weak = strongest < _WEAK and min(lags[2] for lags in long) > -0.08
    if len(long) == 1:
        # One axis cannot show separability. It takes a close fit, and a signal besides.
        close = _lack_of_fit(flat) < 0.5 * flat.measured.scatter**2 + 0.025
        return bool(
            close and share < 0.7 and not weak and strongest < _STRONG - 0.01 and _even(flat)
        )
    if cancelled:
        return bool(flat.levels[1] < 2.5 and _separable(flat, strongest))
    # Over a white floor, and with little else in the array, what neighbours share is the signal.
    if fit.floor > fit.variance * (0.02 if share < 0.35 else 0.001):
        return False
    beyond_doubt = flat.count >= _PLENTY and flat.levels[2] < 1.15
    if strongest > _STRONG and (fit.floor or share > 0.5 or not beyond_doubt):
        return False
    if weak and (flat.count < _PLENTY or flat.levels[1] > 1.1 or _peak(flat) > 0.15):
        return False
    cells = flat.count * flat.bands.inner.sum()
    if (cells < 3000 and flat.levels[2] > 1.1) or (cells < 5000 and _peak(flat) > 0.35):
        return False
    return _even(flat) and _separable(flat, strongest)


def _short(lags: FloatArray) -> bool:
    """Whether it falls as fast as an autoregression's. A signal over white noise does not."""
    first = abs(lags[1])
    return bool(
        first < _STRONGEST and lags[2] + np.sign(lags[1]) * lags[3] < first**2 + first**3 + 0.1
    )


def _even(flat: Flattest) -> bool:
    # The fewer the blocks, the likelier is texture to look even by chance.
    most = math.log1p(_UNEVEN * min(1, math.sqrt(flat.count / 200)))
    _, near, far, _ = np.log(flat.levels)
    spread = 1.1 + 0.65 * len(flat.blocks.shape)
    return bool(near < most and abs(far) < 2.5 * most and flat.dispersion < spread)


def _separable(flat: Flattest, strongest: float) -> bool:
    # Texture whose power falls steeply has a peak. Without one, more twist may be put down to
    # chance, or to a spectrum that ends at a sphere.
    peak = _peak(flat) if strongest > 0.5 else math.inf
    twist, misfit = (0.7, 0.15) if peak < 0 else (0.5, 0.1) if peak < 0.35 else (_TWISTED, 0.1)
    return abs(_twist(flat)) < twist and _lack_of_fit(flat) < misfit


def _misfit(flat: Flattest) -> FloatArray:
    """The log of the measured power over the fit's, which is near 0 where both are slight."""
    measured, fit = flat.measured, flat.fit
    slight = 0.05 * fit.variance + measured.spread
    expected = fit.power + fit.floor + measured.rounding + slight
    return np.asarray(np.log(np.clip((measured.power + slight) / expected, 0.2, 5)))


def _lack_of_fit(flat: Flattest) -> float:
    """The mean square of the misfit, less what chance gives."""
    return float(np.mean(_misfit(flat)[flat.bands.body] ** 2)) - flat.measured.scatter**2


def _peak(flat: Flattest) -> float:
    """The misfit at the lowest frequencies."""
    bands = flat.bands
    low = bands.frequency <= np.quantile(bands.frequency[bands.inner], 0.15)
    return float(np.mean(_misfit(flat)[bands.inner & low]))


def _twist(flat: Flattest) -> float:
    """How much further the log power falls along an axis where the others' frequency is low.

    It is a share of the whole fall: 0 for noise, 0.3 to 1 for a power law, and more for a
    signal over white noise.
    """
    bands, shape = flat.bands, flat.blocks.shape
    centred = 2 * bands.orders[:, bands.body].T / shape - 1
    pairs = (centred.sum(1) ** 2 - (centred**2).sum(1)) / 2
    design = np.column_stack([pairs, np.ones(len(pairs)), centred])
    twist = np.linalg.lstsq(design, _misfit(flat)[bands.body], rcond=None)[0][0]
    fall = 0.65 * max(np.ptp(np.log(power[1:])) for power in flat.fit.powers)
    return float(twist * (len(shape) - 1) / np.clip(fall, 0.05, 1.3))
