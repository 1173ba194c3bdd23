"""One array to smooth. Functions, the accessor and jobs all start here, whatever the method."""

import itertools
import numbers
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sandwich_dask.engine.passes.plan import Plan
from sandwich_dask.engine.runtime.bars import listening
from sandwich_dask.engine.runtime.execution import compute, report, reporting
from sandwich_dask.errors import warn
from sandwich_dask.maths.linalg.band import AnyArray
from sandwich_dask.models.grid.methods import Smoothed, method_of
from sandwich_dask.models.grid.noise import held
from sandwich_dask.models.grid.problem import Problem, pose
from sandwich_dask.models.grid.result.finish import Finish, Range, parse_clip, parse_outside
from sandwich_dask.models.grid.result.fit import Fit
from sandwich_dask.models.inputs import signs
from sandwich_dask.models.inputs.arguments import AxisSpec, as_array
from sandwich_dask.models.inputs.circle import as_vectors, start_of
from sandwich_dask.models.inputs.marks import blanked, parse_marks
from sandwich_dask.models.inputs.options import Options

RECORD_VERSION = 1
_MOST_CELLS = 2**22  # of the slices along ``per`` that are looked at
_BLOCKS = 3  # of the result, that are looked at for negative cells
_NEGATIVE_SHARE = 0.005
_ROUNDING = 1e-4  # of the largest value


@dataclass(frozen=True, eq=False)
class Posed:
    problem: Problem  # its array has NaN where the source has a mark
    finish: Finish

    @classmethod
    def of(
        cls,
        array: Any,
        axis: AxisSpec,
        options: Options,
        valid: Range = (None, None),
        turn: float | None = None,
    ) -> "Posed":
        """Check the options. ``valid`` is the range that the source declares.

        With ``turn``, a full circle, the values are directions. A sample of them is read now.
        """
        source, marks = as_array(array), parse_marks(options.missing)
        values = blanked(source, marks)
        problem = pose(values, axis, options)
        mask, circle = problem.mask, None
        if turn:
            circle = turn, start_of(values, turn, valid[0])
            problem = pose(*as_vectors(values, axis, options, turn))
        _advise_on_bare_width(problem)
        clip, outside = parse_clip(options.clip, valid), parse_outside(options.outside, mask)
        kept = () if options.fill else marks
        return cls(problem, Finish(clip, kept, outside, source, mask, circle))

    def plan(self) -> Plan:
        return method_of(self.problem).plan(self.problem)

    def solve(self, kept: bool = False) -> Smoothed:
        """Read the data now. The result's values are still to be finished.

        Unless it is ``kept``, it may follow later changes to an array in memory.
        """
        problem, is_copy = self.problem, self.problem.array is not self.finish.source
        if in_memory := isinstance(problem.array, np.ndarray):
            report("fit", 0, 1)  # there are no tasks to count
            if is_copy or not kept:
                problem = replace(problem, array=problem.array.view())
                problem.array.flags.writeable = False  # which spares a local fit its copy
        else:
            self.plan().warn_of_huge_chunks()
        if problem.options.method == "sandwich":  # a filter's result must outlive a cluster
            problem = held(problem)
        has_floor = not self.finish.circle and _look_at_data(problem, self.finish)
        result = method_of(problem).fit(problem)
        if has_floor:
            _look_at_result(problem, result)
        if in_memory:
            report("fit", 1, 1)
        return result

    def smooth(self) -> tuple[Any, Smoothed]:
        """The finished values, and the result that they come from."""
        problem = self.problem
        is_settled = all(given.option == "fwhm" for given in problem.smoothness)
        if problem.options.method == "gaussian" and is_settled and problem.grid.chunks is not None:
            result = method_of(problem).fit(problem)  # it reads nothing, so no warning should
        else:
            result = self.solve()
        return self.finish.apply(result.fitted()), result

    def as_fit(self, result: Any) -> Fit:
        """The spline's result, as users hold it."""
        fit: Fit = replace(result, _finish=self.finish.detached())
        return fit

    def record(self, summary: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
        """What a result says about how it was made. ``units`` are those of its widths."""
        grid = self.problem.grid
        units = {
            str(grid.dimensions.name(k)): "s" if scale.is_time else scale.unit
            for k, scale in zip(grid.positions, grid.scales, strict=True)
        }
        said = {**summary, **self.finish.summary(), "units": units, "settings": dict(settings)}
        return {"record_version": RECORD_VERSION, **said}


@contextmanager
def showing(progress: Any) -> Iterator[None]:
    """Send the progress of the work inside to where the option of that name says."""
    with listening(progress) as callback, reporting(callback) if callback else nullcontext():
        yield


def _advise_on_bare_width(problem: Problem) -> None:
    lengths = {s.unit: s.step for s in problem.grid.scales if s.step and s.step.kind == "length"}
    if isinstance(fwhm := problem.options.fwhm, numbers.Real) and len({*lengths.values()}) > 1:
        widths = [f"{fwhm}{name}" for name in lengths]
        warn(
            f"fwhm has no unit, so it is {' along one axis and '.join(widths[:2])} along another. "
            f"For one width, give it with its unit, as in {widths[0]}."
        )


def _look_at_data(problem: Problem, finish: Finish) -> bool:
    """Read the survey now, and warn of a likely mark. Returns whether to look at the result."""
    sample = signs.Sample.of(_sample(problem))
    if signs.holds_labels(sample):
        warn(
            "The data is flat patches of whole numbers, as labels and atlases are, and labels have "
            "no mean. If so, smooth a map of 0 and 1 for each region, or give it as a mask."
        )
        return False
    far = signs.outlying_mark(sample, bool(problem.options.robust))
    mark = signs.padding_mark(sample) if far is None else far
    # A limit that the user or the file states is a value that the data may well rest on.
    if mark is None or mark in finish.clip:
        return problem.options.clip is None and finish.clip[0] is None and signs.has_floor(sample)
    shown = [
        repr(value).removesuffix(".0") for value in (*parse_marks(problem.options.missing), mark)
    ]
    argument = shown[0] if len(shown) == 1 else f"[{', '.join(shown)}]"
    where = "fills a large region beside noisy data" if far is None else "lies far from the rest"
    warn(
        f"The value {shown[-1]} {where}. If it marks missing cells, it bleeds into their "
        f"neighbours: give missing={argument} (--missing {','.join(shown)})."
    )
    return False


def _look_at_result(problem: Problem, result: Smoothed) -> None:
    """Compute a few blocks now, and warn if they go below the data's floor of zero."""
    grid = problem.grid
    chunks = problem.survey.steps if grid.chunks is None else problem.layout.task_chunks
    values = result.fitted(chunks=chunks)
    places = {
        tuple(n * (2 * k + 1) // (2 * _BLOCKS) for n in values.numblocks) for k in range(_BLOCKS)
    }
    blocks = compute(*(values.blocks[at] for at in places))
    if any(map(_is_negative, blocks)):
        warn(
            "The data has a floor of zero, but some smoothed cells are negative. To keep the "
            "floor, give clip=(0, None) (--clip 0:)."
        )


def _is_negative(block: AnyArray) -> bool:
    below = block < -_ROUNDING * np.fmax.reduce(block, None)
    return bool(np.count_nonzero(below) > _NEGATIVE_SHARE * np.count_nonzero(~np.isnan(block)))


def _sample(problem: Problem) -> AnyArray:
    """The tiles of the first few slices, which are read together and kept for the fit."""
    survey = (
        problem.survey.glance if problem.thinned or problem.may_be_local else problem.survey.brief
    )
    first, *others = itertools.islice(survey.slices(), 8)
    tiles = survey.tiles(first).values
    rest = [survey.tiles(index).values for index in others[: _MOST_CELLS // tiles.size]]
    return np.concatenate([tiles, *rest]) if rest else tiles
