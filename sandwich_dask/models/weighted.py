"""Fitting around missing cells, with weights, or robustly."""

import functools
import math
import warnings
from typing import Any

import dask.array as da
import numpy as np

from sandwich_dask.engine import bisquare, holes
from sandwich_dask.engine.chunked import as_dask, chunks_of, normalised
from sandwich_dask.engine.designs import gathered
from sandwich_dask.engine.execution import compute, report
from sandwich_dask.engine.layout import Layout
from sandwich_dask.engine.observed import Observed, cells_of, observe, weigh_cells
from sandwich_dask.engine.reconstruct import reconstruct
from sandwich_dask.errors import ConvergenceWarning, InputError
from sandwich_dask.models import stand_in
from sandwich_dask.models.problem import Problem
from sandwich_dask.models.refinement import refine
from sandwich_dask.models.solver import Solver
from sandwich_dask.models.state import Solution
from sandwich_dask.splines.band import FloatArray

TOLERANCE = 0.01  # the solver's error on the used cells, over the noise sd
_TASK_BYTES = 2**24
_MOST_ROBUST_ROUNDS = 12
_CHOOSING_ROUNDS = 3


def solve_weighted(problem: Problem, stacklevel: int) -> Solution:
    """Read the data now and fit it: once, or for a robust fit twice more in each round."""
    grid, options = problem.grid, problem.options
    reader = _Reader(problem)
    solver, found = _approach(problem, reader.layout, reader.observe())
    missing = solver.observed.cells.sum() < math.prod(grid.shape)
    doubts = []
    if options.robust:
        solver, found, change = _reweigh(problem, reader, solver, found)
        if change > 0.05:
            doubts.append(
                f"After {_MOST_ROBUST_ROUNDS} rounds of reweighting, the noise scale still changed "
                f"by {change:.0%} a round. That is usual with very few cells, or with sharp edges "
                "and little noise; leave out robust for such data."
            )
    if reader.small:
        refine(problem, solver, found)
    most = problem.most_steps
    aim = _aim(problem, found.edf, solver.cells)
    solver.settle(grid.spread(aim), most, 1e-2 if options.fill else 1e-4)
    tolerance = max(TOLERANCE, float(aim.max()))
    if (shortfall := solver.shortfall()) > tolerance:
        doubts.append(
            f"The solver stopped after {most} steps with an error of about {shortfall:.1%} of the "
            f"noise sd on the observed cells, and its tolerance is {tolerance:.1%}. Smooth more, "
            "give fewer knots or more even weights, or raise sandwich.solver-steps in dask's "
            "configuration."
        )
    for doubt in doubts:
        warnings.warn(doubt, ConvergenceWarning, stacklevel=stacklevel)

    rss, coefficients = solver.pooled(solver.rss()), solver.coefficients()
    if options.robust:
        rss = rss / bisquare.SHRINKAGE
    edf = solver.pooled(solver.trace(1e-3 if reader.small else 0.02, most).gain)
    lam, curves, cells = solver.lam.copy(), found.profiles, solver.cells
    edf = np.minimum(edf, cells)
    with np.errstate(divide="ignore", invalid="ignore"):
        curves[..., 0, :] *= np.nan_to_num(lam / found.lam, nan=1.0)[..., None]
        score = problem.criterion.log_score(rss, edf, np.maximum(cells, 1))  # type: ignore[arg-type]
        curves[..., 1, :] += np.where(np.isfinite(score), score, np.nan)[..., None, None]
    lam[np.isnan(problem.fixed_lam) & (cells == 0)[..., None]] = np.nan
    packed = reader.packed(solver.observed) if missing and not options.fill else None
    return Solution(reader.as_given(coefficients), lam, rss, edf, cells, curves, packed, True)


class _Reader:
    """The data with its mask and weights: in memory if it is small, and else in chunks."""

    def __init__(self, problem: Problem) -> None:
        grid = self._grid = problem.grid
        self.small = problem.small
        self._weigh = functools.partial(weigh_cells, problem.mask is not None)
        arrays = [a for a in (problem.array, problem.mask, problem.weights) if a is not None]
        if self.small:
            self.layout = Layout(tuple((n,) for n in grid.shape), grid.bands)
            arrays = [a if (c := chunks_of(a)) is None else as_dask(a, c) for a in arrays]
            if not all(isinstance(a, np.ndarray) for a in arrays):
                arrays = list(compute(*arrays, label="fit"))
            self._arrays = [arrays[0], *(_spread(a, grid.shape) for a in arrays[1:])]
            return
        self.layout = problem.layout
        if grid.chunks is None:
            chunks = da.core.normalize_chunks("auto", grid.shape, _TASK_BYTES, np.dtype(float))
            self.layout = Layout(normalised(chunks, grid.shape, float), grid.bands)
        self._arrays = [_in_chunks(a, self.layout.task_chunks) for a in arrays]

    def observe(self) -> Observed:
        observed = observe(self.layout, self._weigh, *self._arrays)
        if not observed.cells.any():
            raise InputError(
                "Every cell is missing: NaN, infinite, masked or of zero weight. Check the data, "
                "and that the mask is True for the cells to use."
            )
        return observed

    def noise_scale(self, coefficients: Any, guess: FloatArray) -> FloatArray:
        cells, fitted = cells_of(self.layout, not self.small), self._fitted(coefficients)
        return bisquare.noise_scale(
            cells, self._weigh, guess, self._grid.per, fitted, *self._arrays
        )

    def observe_robustly(self, coefficients: Any, scale: FloatArray) -> Observed:
        weigh = functools.partial(bisquare.reweigh, self._weigh, scale)
        return observe(self.layout, weigh, self._fitted(coefficients), *self._arrays)

    def packed(self, observed: Observed) -> Any:
        if self.small:
            return observed.holes
        return self.as_given(holes.joined_bits(observed.holes, self.layout.task_chunks))

    def as_given(self, array: Any) -> Any:
        """In memory, if the input was."""
        if self._grid.chunks is not None or isinstance(array, np.ndarray):
            return array
        return gathered(array)

    def _fitted(self, coefficients: Any) -> Any:
        chunks = None if self.small else self.layout.task_chunks
        return reconstruct(coefficients, self._grid.bands, chunks, coefficients.dtype)


def _approach(
    problem: Problem, layout: Layout, observed: Observed
) -> tuple[Solver, stand_in.Estimate]:
    """A solver near the solution, at the stand-in's choice of ``lam``."""
    for single in (_single_will_do(problem, observed), False):
        solver = Solver(problem.grid, layout, observed, single)
        solver.move(stand_in.first_lam(problem, solver))
        found = stand_in.approach(problem, solver)
        if not solver.needs_double():
            break
    return solver, found


def _reweigh(
    problem: Problem, reader: _Reader, solver: Solver, found: stand_in.Estimate
) -> tuple[Solver, stand_in.Estimate, float]:
    """Refit with bisquare weights until their scale stands. Also gives its last change."""
    grid, previous = problem.grid, np.array(np.inf)
    for done in range(_MOST_ROBUST_ROUNDS):
        report("reweigh", done, _MOST_ROBUST_ROUNDS)
        solver.settle(3 * TOLERANCE, problem.most_steps // 10 + 1)
        observed, coefficients = solver.observed, solver.coefficients()
        cells = np.maximum(observed.cells, 1)
        rounding = observed.weight * (8 * np.finfo(coefficients.dtype).eps * observed.level) ** 2
        rss = solver.rss() + solver.noise(solver.iterate.gain + np.inf) / 1e4 + rounding + 1e-200
        guess = grid.spread(np.sqrt(solver.pooled(rss) / solver.pooled(cells)))
        # The floor saves a slice that one huge outlier has moved from losing all its cells.
        scale = np.maximum(reader.noise_scale(coefficients, guess), 0.3 * np.sqrt(rss / cells))
        typical = np.exp(solver.pooled(np.log(scale) * cells) / solver.pooled(cells))
        change, previous = float(np.abs(typical / previous - 1).max()), typical
        observed = reader.observe_robustly(coefficients, scale)
        if done < _CHOOSING_ROUNDS:
            solver, found = _approach(problem, reader.layout, observed)
        else:
            # Were lam to go on moving, it and the weights could chase each other for ever.
            lam, solver = solver.lam, Solver(grid, reader.layout, observed, solver.single)
            solver.move(lam)
        if change < 0.01:
            break
    report("reweigh", _MOST_ROBUST_ROUNDS, _MOST_ROBUST_ROUNDS)
    return solver, found, change


def _aim(problem: Problem, edf: FloatArray, cells: FloatArray) -> FloatArray:
    """The error to iterate to, over the noise sd.

    A tenth of the fit's own standard error adds 1% to its variance. Small fits can afford more.
    """
    size = math.prod(problem.grid.shape) // math.prod(problem.grid.slices)
    own = np.sqrt(stand_in.risk_unit(edf, cells))
    return np.asarray(np.maximum(np.minimum(TOLERANCE * size / 2**21, own / 10), 1e-6))


def _single_will_do(problem: Problem, observed: Observed) -> bool:
    """Whether to iterate in float32, which halves the time and the memory."""
    used = observed.cells > 0
    weight, variance = observed.weight[used] / observed.cells[used], observed.total[used]
    variance = variance / observed.weight[used]
    ordinary = np.all((weight > 1e-4) & (weight < 1e4) & (variance < 1e16))
    # With almost no smoothing, coefficients can dwarf the data.
    smoothed = not np.any(problem.fixed_lam < 1e-4 * weight.max())
    return bool(
        problem.grid.dtype == np.float32 and ordinary and smoothed and variance.max() > 1e-16
    )


def _spread(array: Any, shape: tuple[int, ...]) -> Any:
    return np.broadcast_to(np.ma.filled(array, 0), shape)


def _in_chunks(array: Any, chunks: tuple[tuple[int, ...], ...]) -> Any:
    """Broadcast, and cut into ``chunks``."""
    shape = tuple(map(sum, chunks))
    own = tuple(
        c if n == sum(c) else (1,) for n, c in zip(array.shape[::-1], chunks[::-1], strict=False)
    )
    lazy = as_dask(array, own[::-1])
    if lazy.shape == shape:
        return lazy
    return da.broadcast_to(da.ma.filled(lazy, 0), shape, chunks)
