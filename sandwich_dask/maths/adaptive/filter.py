"""The adaptive filter: diffuse for a pilot, shrink the blocks' spectra, and diffuse once more.

Blocks are laid from the whole array's first cell, so a cell's result is the same in any box.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sandwich_dask.maths.adaptive.blocks import Blocks
from sandwich_dask.maths.adaptive.diffusion import Step, Variance, diffuse
from sandwich_dask.maths.adaptive.shrinkage import Rule, shrink
from sandwich_dask.maths.kernel.mean import Taps, local_mean
from sandwich_dask.maths.linalg.band import AnyArray
from sandwich_dask.maths.noise.record import Noise


class Recipe(NamedTuple):
    sizes: tuple[int, int]  # of a block: under white noise, and under correlated noise
    pilot: tuple[Step, ...]
    rule: Rule
    polish: Step


# By the number of axes. The constants gave the least squared error, by Gauss-Newton, on scans
# under white, correlated and Poisson noise; docs/methods.md names the scans.
RECIPES = {
    1: Recipe(
        (16, 24),
        (Step(False, 8.3, 0.29), Step(True, 1.0, 1.07), Step(False, 0.84, 0.69)),
        Rule(6.2, 1.0, 0.41, 0.06),
        Step(True, 3.2, 0.29),
    ),
    2: Recipe(
        (16, 24),
        (Step(False, 3.2, 0.55), Step(True, 0.88, 1.46), Step(False, 4.4, 0.37)),
        Rule(4.4, 0.01, 0.31, 0.02),
        Step(True, 1.2, 0.42),
    ),
    3: Recipe(
        (12, 16),
        (Step(False, 4.7, 0.64), Step(True, 1.4, 0.99), Step(False, 2.1, 0.51)),
        Rule(5.4, 0.05, 0.23, 0.09),
        Step(True, 0.42, 0.48),
    ),
    4: Recipe(
        (8, 8),
        (Step(False, 7.1, 0.41), Step(True, 3.3, 0.65), Step(False, 3.0, 0.63)),
        Rule(4.6, 0.02, 0.34, 0.49),
        Step(True, 0.22, 0.45),
    ),
}
MOST_AXES = max(RECIPES)
# This many noise sd from the level, the rounding of float32 and of float64 would show.
_SINGLE_RANGE, _DOUBLE_RANGE = 5e3, 1e12
_SUSPECT, _CERTAIN = 3.5, 5.5  # a residual of so many sd may be signal, and is
# A missing cell takes a mean of those this near, each of which counts for less than the last.
_PATCH_REACH, _PATCH_DECAY = 5, 0.3


@dataclass(frozen=True)
class Adaptive:
    """The filter for an array whose smoothed axes have these lengths."""

    lengths: tuple[int, ...]
    cyclic: tuple[bool, ...]
    correlated: bool = False
    compiled: bool = False  # worth it for a large array, and fastest with a long last axis

    @cached_property
    def recipe(self) -> Recipe:
        return RECIPES[max(sum(n > 1 for n in self.lengths), 1)]

    @cached_property
    def axes(self) -> tuple[Blocks, ...]:
        """An axis no longer than a block is taken whole."""
        size = self.recipe.sizes[self.correlated]
        return tuple(Blocks(min(n, size), n > size) for n in self.lengths)

    def reach(self, axis: int, start: int, stop: int) -> tuple[int, int]:
        """The cells that the results ``start:stop`` depend on. On a cyclic axis they wrap."""
        low, high = self._under(axis, start, stop)
        n, margin = self.lengths[axis], len(self.recipe.pilot) + _PATCH_REACH
        low, high = low - margin, high + margin
        if self.cyclic[axis] and self.axes[axis].lapped:
            return low, high
        return max(low, 0), min(high, n)

    def __call__(
        self,
        cells: AnyArray,
        box: Sequence[slice],
        region: Sequence[slice],
        noise: Noise,
        level: float = 0.0,
        surface: AnyArray | None = None,
    ) -> AnyArray:
        """The results at ``region``, from ``cells`` (slices, *box), which cover its reach.

        ``level`` is a typical value of the array. Cells that are not finite are missing. Their
        results are guesses, which deep inside a hole follow ``surface``, or else ``level``.
        """
        low, high = float(cells.min()), float(cells.max())
        if low == high or not self._moved or (not noise.sd and np.isfinite(high - low)):
            return cells[_within(region, box)]
        if (extent := max(high - level, level - low)) < _DOUBLE_RANGE * noise.sd:
            return self._complete(cells, box, region, noise, level, extent)
        # A cell too far out for the arithmetic is taken for missing, and then put back.
        with np.errstate(over="ignore"):
            seen = np.abs(cells - level) <= (_DOUBLE_RANGE * noise.sd or np.inf)
        seen &= (finite := np.isfinite(cells))
        patched = _patched(cells, seen, self._moved, level if surface is None else surface)
        own, extent = _within(region, box), float(np.abs(patched - level).max())
        out = (
            self._complete(patched, box, region, noise, level, extent) if noise.sd else patched[own]
        )
        return np.where(finite[own] & ~seen[own], cells[own], out)

    @property
    def _moved(self) -> list[int]:
        return [k + 1 for k, n in enumerate(self.lengths) if n > 1]

    def _complete(
        self,
        cells: AnyArray,
        box: Sequence[slice],
        region: Sequence[slice],
        noise: Noise,
        level: float,
        extent: float,
    ) -> AnyArray:
        """No cell is missing, or further than ``extent`` from ``level``."""
        recipe, moved = self.recipe, self._moved
        under = [slice(*self._under(k, part.start, part.stop)) for k, part in enumerate(region)]
        widest = self._widened(under, len(recipe.pilot))
        dtype = "f4" if extent < _SINGLE_RANGE * noise.sd else "f8"
        scaled = _mirrored(cells, box, widest, level, dtype)
        scaled /= noise.sd
        rise = noise.slope / noise.sd
        variance = Variance(1 + rise * (level - noise.level) / noise.sd, rise)
        axes, lags = (Blocks(1, False), *self.axes), ((1.0,), *noise.autocorrelation)
        compiled = self.compiled and dtype == "f4" and len(axes) > 2 and axes[-1].lapped
        # What overflows is a certain edge or coefficient, and gets the right limit.
        with np.errstate(over="ignore"):
            pilot = scaled
            for step in recipe.pilot:
                pilot = diffuse(pilot, moved, step, variance, compiled)
            own = (slice(0, len(cells)), *_within(under, widest)[1:])
            values = shrink(scaled, pilot, own, axes, lags, recipe.rule, variance, compiled)
            del pilot
            shrunk = [
                slice(part.start + b.hop, part.stop - b.hop) if b.lapped else part
                for part, b in zip(under, self.axes, strict=True)
            ]
            rim = self._widened(region, 1)
            values = _mirrored(values[_within(shrunk, widest)], shrunk, rim, 0, dtype)
            values = diffuse(values, moved, recipe.polish, variance, compiled)
        values = _restored(values[_within(region, rim)], scaled[_within(region, widest)], variance)
        out = np.multiply(values, noise.sd, dtype=cells.dtype)
        out += level
        return np.asarray(out)

    def _under(self, axis: int, start: int, stop: int) -> tuple[int, int]:
        """The cells under the blocks that cover ``start:stop`` and the polish's one cell more."""
        blocks = self.axes[axis]
        if not blocks.lapped:
            return 0, blocks.size
        hop, n, cyclic = blocks.hop, self.lengths[axis], self.cyclic[axis]
        start, stop = (start - 1, stop + 1) if cyclic else (max(start - 1, 0), min(stop + 1, n))
        low, high = (start // hop - 1) * hop, (-(-stop // hop) + 1) * hop
        # What lies past the end is the reflection of cells within, which are needed too.
        return low - hop * (not cyclic and low > 2 * n - high), high

    def _widened(self, region: Sequence[slice], cells: int) -> list[slice]:
        pairs = zip(region, self.lengths, strict=True)
        return [slice(p.start - cells, p.stop + cells) if n > 1 else p for p, n in pairs]


def _within(region: Sequence[slice], box: Sequence[slice]) -> tuple[slice, ...]:
    pairs = zip(region, box, strict=True)
    return (slice(None), *(slice(r.start - b.start, r.stop - b.start) for r, b in pairs))


def _mirrored(
    cells: AnyArray, box: Sequence[slice], wanted: Sequence[slice], level: float, dtype: str
) -> AnyArray:
    """A copy of the cells at ``wanted``, less ``level``. Beyond ``box`` they are its reflection."""
    pairs = list(zip(box, wanted, strict=True))
    shared = [slice(max(b.start, w.start), min(b.stop, w.stop)) for b, w in pairs]
    out = np.empty((len(cells), *(w.stop - w.start for w in wanted)), dtype)
    own, places = cells[_within(shared, box)], _within(shared, wanted)
    np.subtract(
        own, level, out=out[places], dtype=np.result_type(cells, dtype), casting="same_kind"
    )
    for k, place in enumerate(places[1:], 1):
        along, n = np.moveaxis(out[(slice(None),) * (k + 1) + places[k + 1 :]], k, 0), own.shape[k]
        outside = np.r_[: place.start, place.stop : len(along)]
        turned = (outside - place.start) % (2 * n)
        along[outside] = along[place.start + np.minimum(turned, 2 * n - 1 - turned)]
    return out


def _restored(values: AnyArray, cells: AnyArray, variance: Variance) -> AnyArray:
    """Give back what is too much for noise. A lone bright cell is faint at every frequency."""
    lost = np.abs(cells - values)
    if variance.slope:
        lost /= np.sqrt(variance.at((cells + values) / 2))
    at = np.unravel_index(np.flatnonzero(lost > _SUSPECT), lost.shape)
    values[at] += (cells[at] - values[at]) * np.interp(lost[at], (_SUSPECT, _CERTAIN), (0, 1))
    return values


def _patched(
    cells: AnyArray, seen: AnyArray, axes: Sequence[int], far: float | AnyArray
) -> AnyArray:
    """With stand-ins for the missing cells, so that a hole does not look like an edge."""
    taps = _PATCH_DECAY ** np.abs(np.r_[-_PATCH_REACH : _PATCH_REACH + 1])
    whole, weights = [slice(0, n) for n in cells.shape], dict.fromkeys(axes, Taps(taps))
    # A surface has a little weight of its own, so that the means fade into it.
    trust = seen + np.float32(1e-3) if np.ndim(far) else seen
    near = local_mean(np.where(seen, cells, far) - far, trust, weights, whole, whole, 0)
    return np.where(seen, cells, near + far)
