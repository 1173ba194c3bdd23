"""One array to smooth. Functions, the accessor and jobs all start here, whatever the method."""

import numbers
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sandwich_dask.engine.passes.plan import Plan
from sandwich_dask.engine.runtime.bars import listening
from sandwich_dask.engine.runtime.execution import report, reporting
from sandwich_dask.errors import warn
from sandwich_dask.models.grid.methods import Smoothed, method_of
from sandwich_dask.models.grid.problem import Problem, pose
from sandwich_dask.models.grid.result.finish import Finish, Range, parse_clip, parse_outside
from sandwich_dask.models.grid.result.fit import Fit
from sandwich_dask.models.inputs.arguments import AxisSpec, as_array
from sandwich_dask.models.inputs.circle import as_vectors, start_of
from sandwich_dask.models.inputs.marks import blanked, parse_marks
from sandwich_dask.models.inputs.options import Options

RECORD_VERSION = 1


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
        clip, outside = (
            parse_clip(options.clip, valid),
            parse_outside(options.outside, options.mask),
        )
        return cls(
            problem, Finish(clip, () if options.fill else marks, outside, source, mask, circle)
        )

    def plan(self) -> Plan:
        return method_of(self.problem).plan(self.problem)

    def solve(self, kept: bool = False) -> Smoothed:
        """Read the data now. The result's values are still to be finished.

        Unless it is ``kept``, it may follow later changes to an array in memory.
        """
        problem = self.problem
        if isinstance(problem.array, np.ndarray) and (
            not kept or problem.array is not self.finish.source
        ):
            problem = replace(problem, array=problem.array.view())
            problem.array.flags.writeable = False  # which spares a local fit its copy
        # An array in memory has no tasks to count.
        label = "fit" if problem.grid.chunks is None else None
        report(label, 0, 1)
        result = method_of(problem).fit(problem)
        report(label, 1, 1)
        return result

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

    def values(self, result: Smoothed) -> Any:
        return self.finish.apply(result.fitted())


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
