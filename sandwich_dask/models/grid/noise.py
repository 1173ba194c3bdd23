"""The noise of a problem: given by the user, or measured in the survey's tiles."""

import math
from dataclasses import replace

import numpy as np

from sandwich_dask.engine.graph.chunked import as_dask
from sandwich_dask.engine.graph.windows import ranges_of
from sandwich_dask.engine.halo.reading import read_boxes
from sandwich_dask.engine.runtime.execution import hold
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.noise import slices
from sandwich_dask.maths.noise.blocks import noisy_share
from sandwich_dask.maths.noise.estimate import estimate
from sandwich_dask.maths.noise.record import AUTO, CORRELATED, WHITE, Noise
from sandwich_dask.maths.noise.slices import NoiseBySlice
from sandwich_dask.models.grid.problem import Problem
from sandwich_dask.models.grid.result.solution import Solution
from sandwich_dask.models.grid.survey import Survey
from sandwich_dask.models.inputs.noise import along

_HELD_CELLS = 2**22
_LEVEL_CELLS = 2**18  # from all the carried slices together
_SLICE_CELLS = 1024  # from each, at the least
_CHEAP_CELLS = 2**25  # a read that is made however small the array is beside it


def noise_of(problem: Problem, index: tuple[int, ...] = ()) -> Noise:
    """That of one slice along ``per``. Its tiles are read now, unless the noise is known."""
    found, given = problem.survey.noises, problem.options.noise
    if index not in found:
        survey = brief_survey(problem)
        tiles = survey.tiles(index).values
        # Where the specimen fills only part of the array, a brief survey has too little of it.
        if (
            not survey.is_whole
            and noisy_share(tiles, 256) * np.isfinite(tiles.flat[::509]).mean() < 0.8
        ):
            tiles = problem.survey.tiles(index).values
        if _is_given(problem):
            one = given[index] if isinstance(given, NoiseBySlice) else given
            found[index] = replace(along(one, problem.grid.dimensions), share=noisy_share(tiles))
        else:
            found[index] = estimate(tiles, given or AUTO)
    return found[index]


def noises_of(problem: Problem) -> NoiseBySlice:
    """That of every slice."""
    noises = tuple(noise_of(problem, index) for index in problem.survey.slices())
    return NoiseBySlice(problem.grid.slices, noises)


def is_measured(problem: Problem) -> bool:
    """Whether the spline needs the survey's tiles for its noise."""
    return bool(problem.options.noise != WHITE)


def left_to_criterion(problem: Problem) -> AnyArray:
    """For each slice, whether the criterion chooses ``lam``, with no use of the noise."""
    return np.reshape([noise is None for noise in deciding(problem).flat], problem.grid.slices)


def deciding(problem: Problem) -> AnyArray:
    """For each slice the noise that ``lam`` is chosen by, or None to leave it to the criterion."""
    found = np.full(problem.grid.slices, None)
    if is_measured(problem):
        for index in problem.survey.slices():
            noise = noise_of(problem, index)
            given = _is_given(problem) and not noise.unclear and noise.sd > 0
            found[index] = noise if given or noise.kind == CORRELATED else None
    return found


def leeway(problem: Problem, solution: Solution, cells: FloatArray) -> FloatArray:
    """The share by which correlation alone can part the fit's residual variance from the tiles'.

    Fewer of their ``cells`` are independent, and each degree of freedom takes more noise away.
    """
    shares = np.zeros(problem.grid.slices)
    for index, noise in np.ndenumerate(deciding(problem)):
        if noise is not None:
            lags = [np.array(own[1:]) for own in noise.autocorrelation]
            alike = math.prod(1 + 2 * own @ own for own in lags) - 1
            gain = math.prod(1 + 2 * own.sum() for own in lags) - 1
            taken = abs(gain) * solution.edf[index] / (solution.cells[index] + 1)
            shares[index] = 4 * math.sqrt(2 * alike / (cells[index] + 1)) + 2 * taken
    return shares


def held(problem: Problem) -> Problem:
    """With a small lazy array computed now, so that the survey and the fit share one read."""
    grid = problem.grid
    if grid.chunks is None or math.prod(grid.shape) > _HELD_CELLS:
        return problem
    (array,) = hold(as_dask(problem.array, problem.layout.task_chunks))
    return replace(problem, array=array, survey=replace(problem.survey, array=array))


def with_noise(problem: Problem, solution: Solution) -> Solution:
    """The solution, with the noise that it was made for."""
    noise = noises_of(problem) if is_measured(problem) else None
    return replace(solution, noise=noise, levels=_levels(problem))


def _is_given(problem: Problem) -> bool:
    return isinstance(problem.options.noise, Noise | NoiseBySlice)


def brief_survey(problem: Problem) -> Survey:
    """The noise needs few cells, but those that ``lam`` is chosen from are read anyway."""
    return problem.survey if problem.thinned or problem.may_be_local else problem.survey.brief


def _levels(problem: Problem) -> FloatArray | None:
    """``Solution.levels``, from a box at the middle of each carried slice.

    The boxes of a large lazy array are read only if the tiles differ, and the read is cheap.
    """
    grid, cells = problem.grid, math.prod(problem.grid.shape)
    others = [k for k in range(len(grid.shape)) if k not in grid.positions]
    carried = tuple(i for i, k in enumerate(others) if k not in grid.per and grid.shape[k] > 1)
    if not carried or problem.weights is not None or not is_measured(problem):
        return None
    if cells > _HELD_CELLS:
        tiles = brief_survey(problem).tiles(tuple(n - 1 for n in grid.slices)).values
        found = np.stack([slices.roughness(tile, len(grid.axes)) for tile in tiles], 1)
        if slices.relative(found[0], found[1], (0, 1)) is None:
            return None
    room = max(_LEVEL_CELLS / math.prod(grid.shape[k] for k in others), _SLICE_CELLS)
    spans = [(0, n) for n in grid.shape]
    for done, k in enumerate(sorted(grid.positions, key=lambda k: grid.shape[k])):
        side = min(grid.shape[k], max(round(room ** (1 / (len(grid.axes) - done))), 3))
        spans[k], room = ((grid.shape[k] - side) // 2, (grid.shape[k] + side) // 2), room / side
    read = math.prod(
        sum(b - a for a, b in ranges_of(sizes) if a < stop and b > start)
        for sizes, (start, stop) in zip(grid.chunks or (), spans, strict=False)
    )
    if read > max(_CHEAP_CELLS, cells / 8) or math.prod(b - a for a, b in spans) > _CHEAP_CELLS:
        return np.ones((1,) * len(grid.shape))
    values, *mask = (
        read_boxes(a, [tuple(spans)], grid.positions)[0] for a in problem.survey.arrays
    )
    values = values.astype(np.result_type(values, "f4"), copy=False)
    values = np.where(mask[0], values, np.nan) if mask else values
    sd, count = slices.roughness(values.transpose(*others, *grid.positions), len(grid.axes))
    levels = slices.relative(sd, count, carried)
    return None if levels is None else np.expand_dims(levels, tuple(sorted(grid.positions)))
