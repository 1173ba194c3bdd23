"""The ways to fit a grid. Functions, the accessor and jobs all go through this protocol."""

import importlib
from typing import Any, Protocol

from sandwich_dask.engine.passes.plan import Plan
from sandwich_dask.models.grid.problem import Problem
from sandwich_dask.models.inputs.arguments import one_of

_MODULES = {
    "sandwich": "sandwich_dask.models.grid.spline",
    "adaptive": "sandwich_dask.models.filters.adaptive",
    "gaussian": "sandwich_dask.models.filters.gaussian",
}


class Smoothed(Protocol):
    """What every method's result has in common with a ``Fit``."""

    def fitted(self, *, chunks: Any = None) -> Any: ...
    def summary(self) -> dict[str, Any]: ...
    def plot(self, path: Any = None, *, data: Any = None) -> Any: ...


class Method(Protocol):
    """A module with these functions."""

    def plan(self, problem: Problem) -> Plan:
        """Refuse all that can be refused without the data, and say what the fit would cost."""

    def fit(self, problem: Problem) -> Smoothed:
        """Read the data now."""

    def keep(self, result: Any, location: Any) -> None:
        """Store at a ``Location`` what ``resume`` needs, for a job's retry."""

    def resume(self, problem: Problem, location: Any) -> Smoothed: ...


def method_of(problem: Problem) -> Method:
    return importlib.import_module(_MODULES[one_of(problem.options.method, "method", [*_MODULES])])
