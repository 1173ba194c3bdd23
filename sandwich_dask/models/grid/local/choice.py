"""Choosing ``lam`` from the survey: its tiles are fitted as one small array."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.pspline.axis import P_SPLINE, Axis
from sandwich_dask.maths.selection.texture import texture
from sandwich_dask.maths.weighted.variance import at_unit_weight
from sandwich_dask.models.grid.advice import held_back
from sandwich_dask.models.grid.knots import widest_spacing
from sandwich_dask.models.grid.noise import is_measured, noise_of
from sandwich_dask.models.grid.problem import Problem, require_weighable
from sandwich_dask.models.grid.result.solution import Solution
from sandwich_dask.models.grid.smoothness import Smoothness
from sandwich_dask.models.grid.survey import Survey, Tiles
from sandwich_dask.models.grid.unweighted import solve_unweighted
from sandwich_dask.models.grid.weighted.solve import solve_weighted
from sandwich_dask.models.inputs.arguments import Dimensions

_SEGMENTS = 256  # a longer tile is cut up, as the spectrum's cost is cubic
_LEAST_SEGMENTS = 8  # of the spacing that a tile can vouch for
_WEIGHTED_CELLS = 2**20
_CHEAP_BOX = 2**24  # cells
_BOX_SIDE = 70  # four halos, in samples, where ``lam`` is 1


class Choice(NamedTuple):
    """What the survey says of one slice along ``per``, or with leading axes of them all."""

    strength: FloatArray  # (d,): ``lam`` times the axis's stiffness, so whatever its knots
    weight: FloatArray  # the mean of the user's weights, or 1
    spacing: FloatArray  # (d,): the most samples that a segment is known to hold with no loss
    wider: AnyArray  # (d,): whether the smoother is too wide for a tile to measure
    profiles: FloatArray  # (d, 2, points), against strength
    variance: FloatArray  # of the noise
    cells: FloatArray  # that the variance rests on
    observed: FloatArray  # the share of cells that are not missing
    padded: AnyArray  # whether constant padding was left out
    low: FloatArray  # the least value seen
    high: FloatArray
    doubtful: AnyArray  # whether a few tiles hold all the data, or all the detail

    @property
    def varies(self) -> AnyArray:
        """Tiles of one value, or none, may all have missed the data."""
        return np.asarray(self.high > self.low)


def choose(problem: Problem) -> Choice:
    """Read the survey now. Each member of the result has ``Grid.slices`` as its leading axes."""
    axes: dict[tuple[int, int, int], Axis] = {}  # the slices share their spectra
    survey, slices = problem.survey, problem.grid.slices
    found = [_choose(problem, index, survey.tiles(index), axes) for index in survey.slices()]
    columns = map(np.array, zip(*found, strict=True))
    choice = Choice(*(column.reshape(slices + column.shape[1:]) for column in columns))
    return choice._replace(strength=_within_one_halo(problem, choice))


def _within_one_halo(problem: Problem, choice: Choice) -> FloatArray:
    """Slices share the finest one's knots and the widest one's halo, which limits a blank one."""
    powers = np.array([2 * axis.penalty_order for axis in problem.grid.axes])
    finest = choice.strength.reshape(-1, len(powers)).min(0)
    most = np.maximum(4.0**powers * finest, (_CHEAP_BOX ** (1 / len(powers)) / _BOX_SIDE) ** powers)
    blank = ~choice.varies[..., None]
    return np.asarray(np.where(blank, finest, np.minimum(choice.strength, most)))


def _choose(
    problem: Problem, index: tuple[int, ...], tiles: Tiles, known: dict[tuple[int, int, int], Axis]
) -> Choice:
    whole, full = problem.grid.axes, np.array(tiles.values.shape[2:])
    fixed = problem.fixed_lam[index] * [axis.stiffness for axis in whole]
    free = np.isnan(fixed)
    spacing = np.where(free, 1.0, [axis.spacing for axis in whole])
    while True:
        longest = np.ceil(_SEGMENTS * spacing).astype(int)
        values, weights = _usable(tiles, np.where(full > 1.5 * longest, longest, full))
        axes = [
            known.setdefault((i, n, int(s)), _tile_axis(axis, n, s))
            for i, (axis, n, s) in enumerate(zip(whole, values.shape[1:], spacing, strict=True))
        ]
        solution = _solve(problem, index, values, weights, axes, fixed)
        lam = np.nan_to_num(solution.lam, nan=1e30)  # a slice with no cells asks for no knots
        weight = 1.0 if weights is None else solution.typical_weight
        plain = at_unit_weight(axes, lam, weight)
        allowed = np.array([widest_spacing(a, one) for a, one in zip(axes, plain, strict=True)])
        # Wide smoothers need long tiles, which need wider segments.
        deeper = free & (full > 1.5 * longest) & (allowed > 4 * spacing)
        if not deeper.any():
            break
        spacing = np.where(deeper, np.minimum(allowed, 16 * spacing), spacing)

    stiffness = np.array([axis.stiffness for axis in axes])
    lengths, orders = np.array([[len(a), a.penalty_order] for a in axes]).T
    cut = free & (lengths < [len(axis) for axis in whole])
    limit = np.where(cut, np.maximum(lengths / _LEAST_SEGMENTS, 1), np.inf)
    profiles = solution.profiles.copy()
    profiles[:, 0] *= stiffness[:, None]
    usable, roughness = np.array([texture(tile) for tile in tiles.values]).T
    sample = tiles.values.ravel()[::7]
    sample = sample[np.isfinite(sample)]
    return Choice(
        strength=np.minimum(
            lam * stiffness, limit ** (2 * orders) * (lam.max() / plain.max() if lam.any() else 1)
        ),
        weight=np.array(weight),
        spacing=np.minimum(allowed, limit),
        wider=allowed > limit,
        profiles=profiles,
        variance=solution.rss / np.maximum(solution.cells - solution.edf, 1),
        cells=solution.cells,
        observed=_observed(problem.survey, index, tiles),
        padded=np.array(tiles.unpadded is not tiles.values),
        low=np.array(sample.min(initial=np.inf), float),
        high=np.array(sample.max(initial=-np.inf), float),
        doubtful=np.array(
            usable.sum() < min(4, len(usable) / 2) or _is_patchy(roughness[usable > 0])
        ),
    )


def _is_patchy(roughness: FloatArray) -> bool:
    """Whether other tiles could well have had a third more detail, or less."""
    excess = roughness - np.quantile(roughness, 0.1)
    return bool(excess.std() > excess.mean() * math.sqrt(len(excess)) / 3)


def _observed(survey: Survey, index: tuple[int, ...], tiles: Tiles) -> FloatArray:
    if survey.census is not None:
        return np.array(survey.census_of(index)["observed"].mean())
    if np.isfinite(tiles.values.sum(dtype=float)):
        return np.ones(())
    return np.array(np.isfinite(tiles.values).mean())


def _tile_axis(axis: Axis, length: int, spacing: float) -> Axis:
    """Like ``axis``, but of a tile. One that is cut from a longer axis counts as evenly spaced."""
    if length < len(axis):
        step = float(np.ptp(axis.x[[0, -1]])) / (len(axis) - 1) / axis.crowding
        axis = replace(axis, x=np.linspace(0, step * (length - 1), length), period=None)
    most = axis.most_knots
    return replace(
        axis, knots=min(max(round(most / spacing), 1), most) if axis.kind == P_SPLINE else most
    )


def _usable(tiles: Tiles, lengths: AnyArray) -> tuple[AnyArray, AnyArray | None]:
    """Values and weights, (count, *tile): complete tiles if they are enough, as they are cheap."""
    scale = np.sqrt(tiles.shares).reshape(-1, *[1] * (tiles.values.ndim - 1))
    values = tiles.unpadded if (scale == 1).all() else tiles.unpadded * scale
    halves = np.where(lengths >= 48, lengths // 2, lengths)
    for sides in (lengths, halves):
        parts = _cut(values, sides)
        whole = np.isfinite(parts.reshape(len(parts), -1).sum(1, dtype=float))
        if tiles.weights is None and whole.all():
            return parts, None
        counts = np.isfinite(parts).reshape(len(parts), -1).sum(1)
        if tiles.weights is None and counts[whole].sum() > max(counts.sum() / 4, 2**17):
            return _chosen(parts, whole, counts, tiles.shares), None
    filled = np.flatnonzero(counts >= counts.max() / 4)
    taken = filled[
        np.unique(np.linspace(0, len(filled) - 1, -(-_WEIGHTED_CELLS // parts[0].size)).astype(int))
    ]
    weights = None if tiles.weights is None else _cut(tiles.weights, halves)[taken]
    return _chosen(parts, taken, counts, tiles.shares), weights


def _chosen(parts: AnyArray, which: AnyArray, counts: AnyArray, shares: FloatArray) -> AnyArray:
    """Those parts, rescaled so that the shares of their cells average 1, as all the tiles' did.

    The fullest tiles have the least shares, and would understate the noise.
    """
    own, counts = np.repeat(shares, len(parts) // len(shares))[which], counts[which]
    mean = float(own @ counts / counts.sum()) if counts.any() else 1.0
    return np.asarray(parts[which] / math.sqrt(mean))


def _cut(values: AnyArray, sides: AnyArray) -> AnyArray:
    """(tiles, replicates, *tile) as (count, *sides), without the ends that are left over."""
    counts = values.shape[2:] // sides
    trimmed = values[tuple(map(slice, (None, None, *(counts * sides))))]
    split = trimmed.reshape(-1, *np.stack([counts, sides], 1).ravel())
    return split.transpose(0, *range(1, split.ndim, 2), *range(2, split.ndim, 2)).reshape(
        -1, *sides
    )


def _solve(
    problem: Problem,
    index: tuple[int, ...],
    values: AnyArray,
    weights: AnyArray | None,
    axes: Sequence[Axis],
    fixed: FloatArray,
) -> Solution:
    if np.isnan(values).all():
        nothing, d = np.zeros(()), len(axes)
        return Solution(
            None, np.full(d, np.nan), nothing, nothing, nothing, np.full((d, 2, 61), np.nan)
        )
    if problem.options.robust or problem.criterion.rule.leaves_one_out:
        values = values[:: -(-values.size // _WEIGHTED_CELLS)] if weights is None else values
    dimensions = Dimensions(values.shape, None, tuple(range(1, values.ndim)))
    # The padding has been left out of the tiles.
    noises: Any = {(): replace(noise_of(problem, index), share=1.0)} if is_measured(problem) else {}
    small = replace(
        problem,
        array=values,
        grid=replace(problem.grid, dimensions=dimensions, axes=tuple(axes), per=(), chunks=None),
        smoothness=tuple(
            Smoothness(
                None if np.isnan(one) else "lam", np.array(one / axis.stiffness), given.label
            )
            for one, axis, given in zip(fixed, axes, problem.smoothness, strict=True)
        ),
        mask=None,
        weights=weights,
        survey=Survey(dimensions, (), values, None, weights, noises=noises),
    )
    # What deserves a warning is the whole array's fit, and not the tiles'.
    with held_back():
        if small.weighted or (solution := solve_unweighted(small)) is None:
            require_weighable(small, "the missing cells that the array has")
            return solve_weighted(small)
        return solution
