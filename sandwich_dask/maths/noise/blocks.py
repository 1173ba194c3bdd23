"""Small blocks of the tiles, and their power at each frequency."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.linalg.transform import rotated_h

_LARGEST = 1600  # cells in a block
_CELLS = 2**18  # in all the blocks
_MOST = 2048  # blocks
_OVERLAP = 4  # blocks over each cell of a small array
_SEARCH = 64  # places looked at for each block, as a specimen may fill little of its array
_ENOUGH = 0.25  # of the blocks, for the others to be left out
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29)


@functools.cache
def basis(length: int) -> FloatArray:
    """Orthonormal rows of rising frequency, by turns symmetric and antisymmetric.

    Polynomials stand in for the first cosines, so that a smooth signal stays out of the rest.
    """
    x, k = (np.arange(length) + 0.5) / length, np.arange(length)[:, None]
    rows = np.where(k < 4, (2 * x - 1) ** k, np.cos(np.pi * k * x))
    return np.asarray(np.linalg.qr(rows.T)[0].T)


def kron(factors: Iterable[FloatArray]) -> FloatArray:
    """The Kronecker product of all."""
    return functools.reduce(lambda left, right: np.kron(left, right).astype(float), factors)


class Bands(NamedTuple):
    """What each coefficient of a block is, flattened."""

    orders: AnyArray  # (axes, coefficients)
    frequency: FloatArray  # 1 is the highest along one axis
    rough: AnyArray  # past the mean and the gradient
    inner: AnyArray  # varies along every axis, and not slowly: what the noise is measured on
    rim: AnyArray  # constant along one axis, and quick along the others
    body: AnyArray  # ``inner`` less its lowest eighth, where even a smooth signal shows
    high: AnyArray  # the upper half of ``inner``
    top: AnyArray  # its upper quarter


@functools.cache
def bands_of(shape: tuple[int, ...]) -> Bands:
    orders = np.indices(shape).reshape(len(shape), -1)
    total, frequency = orders.sum(0), np.sqrt(((orders.T / shape) ** 2).sum(1))
    constant = (orders == 0).sum(0)
    inner = (constant == 0) & (total >= min(3 if len(shape) > 1 else 4, total.max() // 2 + 1))
    rim = (constant == 1) & (total >= 4)
    high = inner & (frequency >= np.median(frequency[inner]))
    top = high & (frequency >= np.median(frequency[high]))
    body = inner & (frequency >= np.quantile(frequency[inner], 0.13 * (len(shape) > 1)))
    return Bands(orders, frequency, total >= 2, inner, rim, body, high, top)


@dataclass(frozen=True, eq=False)
class Blocks:
    """Each array has the blocks on its first axis."""

    shape: tuple[int, ...]
    residuals: FloatArray  # flattened, and zero at holes
    observed: AnyArray | None  # None if there are no holes
    squares: FloatArray  # of the coefficients in ``basis``
    slopes: FloatArray | None  # the power of the trend that was taken out, if there are many holes
    mean: FloatArray
    replicate: AnyArray
    variance: float  # of all the cells, signal and noise
    lowest: float
    overlap: float  # how many blocks lie over one cell
    rounding: float  # the variance that the data's own steps add
    share: float  # of the observed cells that are not constant padding

    def __len__(self) -> int:
        return len(self.mean)

    def power(self, chosen: AnyArray, scale: FloatArray) -> tuple[FloatArray, float]:
        """The mean square of each coefficient, each block's over its ``scale``.

        The second value is the power that holes spread over all coefficients. It is taken out of
        the first, but its scatter stays.
        """
        if self.observed is None:
            return (1 / scale[chosen]) @ self.squares[chosen] / len(chosen), 0.0
        values = self.residuals[chosen] / np.sqrt(scale[chosen, None])
        seen = self.observed[chosen].astype(float)
        covariance = values.T @ values / np.maximum(seen.T @ seen, 1)
        turned = _coefficients(covariance, self.shape)
        power = np.einsum("ki,ik->k", kron(map(basis, self.shape)), turned)
        return power, float(covariance.diagonal().mean() * (1 / seen.mean() - 1))

    def only(self, kept: AnyArray) -> "Blocks":
        """Those that are flagged, as if the others were padding."""
        arrays = {name: a[kept] for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        return replace(self, **arrays, share=self.share * float(kept.mean()))  # type: ignore[arg-type]


def sample(tiles: AnyArray, differences: bool = False) -> Blocks | None:
    """Blocks from all over ``tiles``, or None if none varies.

    With ``differences`` they are those between neighbouring replicates, over root two.
    """
    lengths = tiles.shape[2:]
    side = 40 if sum(n > 3 for n in lengths) < 2 else 8
    while math.prod(shape := tuple(min(n, side) for n in lengths)) > _LARGEST:
        side -= 1
    windows = sliding_window_view(tiles, shape, tuple(range(2, tiles.ndim)))
    room = np.array(windows.shape[: tiles.ndim])
    room[1] -= differences
    size = math.prod(shape)
    wanted = min(
        min(_CELLS // size, _MOST), math.ceil(_OVERLAP * tiles.size / size), int(room.prod())
    )
    places, varying = _places(windows, room, wanted)
    values = windows[tuple(places)].reshape(-1, size).astype(float)
    usable = _usable(values)
    if not usable.any():
        return None
    overlap = len(values) * size / (tiles.size * max(varying, 1e-9))
    values, places = values[usable], places[:, usable]
    mean, step = values.mean(1), _step(values)
    if np.isnan(mean).any():
        mean = np.nanmean(values, axis=1)
    some = values[:: 1 + values.size // 2**13]
    variance, lowest = float(np.nanvar(some)), float(np.nanmin(some))
    if differences:
        other = windows[(places[0], places[1] + 1, *places[2:])].reshape(-1, size)
        values = (values - other) / math.sqrt(2)
        usable = np.isfinite(values).mean(1) >= 0.3
        if not usable.any():
            return None
        values, places, mean = values[usable], places[:, usable], mean[usable]
    observed = np.isfinite(values)
    holes = not observed.all()
    residuals, slopes = (
        _detrended(values, observed, shape) if holes else (values - values[:, :1], None)
    )
    squares = _coefficients(residuals, shape) ** 2
    return Blocks(
        shape,
        residuals,
        observed if holes else None,
        squares / observed.mean(1, keepdims=True) if holes else squares,
        slopes if observed.mean() < 0.85 else None,
        mean,
        places[1],
        variance,
        lowest,
        overlap,
        step**2 / 12,
        noisy_share(tiles),
    )


def _coefficients(rows: FloatArray, shape: tuple[int, ...]) -> FloatArray:
    matrices = {k + 1: basis(n) for k, n in enumerate(shape)}
    return rotated_h(matrices, rows.reshape(-1, *shape)).reshape(rows.shape)


def _spread(room: AnyArray, count: int) -> AnyArray:
    """(axes, places): about ``count`` indices into an array of shape ``room``."""
    if count >= room.prod():
        return np.indices(tuple(room)).reshape(len(room), -1)
    # Irrational steps spread evenly, and never fall in step with a resampling's phase.
    turns = np.multiply.outer(np.sqrt(_PRIMES[: len(room)]), np.arange(count) + 0.5)
    return np.asarray((turns - np.floor(turns)) * room[:, None], int)


def _varies(rows: AnyArray) -> AnyArray:
    return np.asarray(np.fmax.reduce(rows, axis=1) > np.fmin.reduce(rows, axis=1))


def _places(windows: AnyArray, room: AnyArray, wanted: int) -> tuple[AnyArray, float]:
    """Where blocks vary along their diagonal, and the share of the places where they do."""
    probes = [[n * j // 4 - (j == 4) for n in windows.shape[len(room) :]] for j in range(5)]
    count = wanted
    while True:
        places = _spread(room, count)
        varies = _varies(np.transpose([windows[(*places, *probe)] for probe in probes]))
        if varies.sum() > 0.7 * wanted or count >= min(room.prod(), _SEARCH * wanted):
            break
        count = min(math.ceil(count * wanted / max(varies.sum(), 1)), _SEARCH * wanted)
    return (places[:, varies] if varies.any() else places)[:, :wanted], float(varies.mean())


def noisy_share(tiles: AnyArray, count: int = 2048) -> float:
    """The share of the observed cells that are not constant padding, from ``count`` of them."""
    places = _spread(np.array(tiles.shape), count)
    near = [tiles[tuple(places)]]
    for k in 2 + np.argsort(tiles.shape[2:])[-2:]:
        for step in (-1, 1):
            moved = np.clip(places[k] + step, 0, tiles.shape[k] - 1)
            near.append(tiles[(*places[:k], moved, *places[k + 1 :])])
    finite = np.isfinite(near)
    observed = finite[0] & finite[1:].any(0)
    return float(_varies(np.transpose(near))[observed].mean()) if observed.any() else 1.0


def _usable(values: FloatArray) -> AnyArray:
    """The blocks that vary; of those, the ones without holes or padding, if there are enough."""
    observed = np.isfinite(values)
    if not observed.all():
        values[~observed] = np.nan
    usable = _varies(values)
    present = observed.mean(1)
    ties, counts = np.unique(
        values[:, 1::3][values[:, 1::3] == values[:, :-1:3]], return_counts=True
    )
    preferences = [present >= 0.3, present >= 0.6, present == 1]
    if len(ties) and counts.max() > 4 * np.sort(np.append(counts, 0))[-2]:
        preferences.insert(0, (values == ties[np.argmax(counts)]).mean(1) < 0.02)
    for preferred in preferences:
        if (usable & preferred).sum() >= _ENOUGH * usable.sum():
            usable &= preferred
    return np.asarray(usable)


def _step(values: FloatArray) -> float:
    """The step between the values that the data can take, or 0 if it is continuous."""
    some = values[:: max(1, values.size // 4096)]
    gaps = np.diff(np.unique(some[np.isfinite(some)]))
    if not len(gaps) or len(gaps) > some.size / 2:
        return 0.0
    return float(gaps.min()) if len(gaps) > 4 and np.median(gaps) < 1.1 * gaps.min() else 0.0


def _detrended(
    values: FloatArray, observed: AnyArray, shape: tuple[int, ...]
) -> tuple[FloatArray, FloatArray]:
    """Each block less its quadratic, which holes would spread to all frequencies; and its power."""
    orders = np.indices(shape).reshape(len(shape), -1).T
    terms = np.array(
        [
            kron([basis(n)[k] for n, k in zip(shape, order, strict=True)])
            for order in orders[orders.sum(1) <= min(2, math.prod(shape) // 12)]
        ]
    )
    values = np.where(observed, values - np.nanmean(values, axis=1, keepdims=True), 0)
    grams = observed @ (terms[:, None] * terms).reshape(-1, values.shape[1]).T
    grams = grams.reshape(-1, len(terms), len(terms)) + 1e-9 * np.eye(len(terms))
    trend = np.linalg.solve(grams, (values @ terms.T)[..., None])[..., 0]
    return (values - trend @ terms) * observed, (trend[:, 1:] ** 2).sum(1)
