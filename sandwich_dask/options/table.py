"""Every option, once. Flags, job files, reports and fingerprints all follow from this table."""

from dataclasses import dataclass
from enum import Flag, auto
from typing import Any

from sandwich_dask.errors import InputError
from sandwich_dask.options import values
from sandwich_dask.options.values import choice, integer, length, names, number, switch, text


class Is(Flag):
    """What an option is to the code that handles them all."""

    RESULT = auto()  # shapes the result, so it is in the fingerprint and the report
    FIT = auto()  # an argument of the functions on arrays, too
    NOT_SPLINE = auto()  # but not of `fit`, which is the spline's
    BY_AXIS = auto()  # takes one value, or one for each smoothed axis
    BY_CELL = auto()  # an array on the source's grid, or the path of one
    OUTPUT = auto()  # a path that is written
    RUN = auto()  # in the report alone


@dataclass(frozen=True)
class Option:
    """``key`` names the argument and the job file's key. A switch has no ``metavar``."""

    key: str
    kind: Is
    parse_one: values.Parse | None = None  # None if there is no flag
    metavar: str | None = None
    help: str = ""
    default: Any = None

    @property
    def flag(self) -> str:
        # The flag gives one option at a time, so it is singular.
        return "--" + self.key.replace("storage_options", "storage_option").replace("_", "-")

    def parse(self, value: Any) -> Any:
        """A flag's text, or a job file's value, as the argument."""
        assert self.parse_one
        if "://" in str(value) and self.parse_one not in (values.text, values.settings):
            # Once split, a part of its query would be quoted where nothing can know it as one.
            raise InputError("it is a URL, which this option does not take.")
        by_axis = Is.BY_AXIS in self.kind
        return values.per_axis(self.parse_one, value) if by_axis else self.parse_one(value)


def _switch(key: str, kind: Is, help: str) -> Option:
    return Option(key, kind, switch, None, help, False)


_JOB, _FIT, _UNRECORDED = Is.RESULT, Is.RESULT | Is.FIT, Is(0)
_AXIS, _CELL = _FIT | Is.BY_AXIS, _FIT | Is.BY_CELL
_BASES, _CRITERIA = choice("p-spline", "smoothing-spline"), choice("gcv", "aicc", "cv")
_METHODS = choice("sandwich", "adaptive", "gaussian")
_NOISES = choice("auto", "white", "correlated")

PER_AXIS = "smoothness, by axis"
GROUPS = {
    "what to smooth": (
        Option("var", _JOB, names, "NAME", "a variable to smooth; repeat it, or use commas"),
        Option("dim", _JOB, names, "NAME", "a dimension to smooth along; repeat it, or use commas"),
        Option(
            "axes", _JOB, values.axes, "NAMES", "names for the source's axes, as tzyx or t,z,y,x"
        ),
        Option("region", _JOB, values.region, "PART", "smooth a part, as in z=100:164,y=0:512"),
        Option("axis", _JOB),
        Option("coords", _AXIS),
        Option("per", _FIT, names, "NAME", "a dimension whose slices each get their own lam"),
    ),
    "how": (
        Option(
            "method",
            _FIT | Is.NOT_SPLINE,
            _METHODS,
            "NAME",
            "sandwich (default), adaptive (keeps edges) or gaussian",
            "sandwich",
        ),
        Option("noise", _FIT, _NOISES, "KIND", "auto (default), white or correlated", "auto"),
    ),
    PER_AXIS: (
        Option("lam", _AXIS, number, "X", "weight of the penalty (default: from the data)"),
        Option("fwhm", _AXIS, length, "X", "its width, in coordinate units or as 6mm, 200km, 30y"),
        Option("edf", _AXIS, number, "X", "degrees of freedom"),
        Option("knots", _AXIS, integer, "N", "spline segments (default: up to one a sample)"),
        Option("period", _AXIS, length, "X", "make the axis cyclic, as in lon=360 or time=365d"),
        Option("degree", _AXIS, integer, "N", "degree of the splines (default: 3)", 3),
        Option("penalty_order", _AXIS, integer, "N", "order of the penalty (default: 2)", 2),
        Option("basis", _AXIS, _BASES, "NAME", "p-spline (default) or smoothing-spline"),
    ),
    "choosing lam from the data": (
        Option("criterion", _FIT, _CRITERIA, "NAME", "gcv (default), aicc or cv", "gcv"),
        Option("inflation", _FIT, number, "X", "factor on edf in GCV; above 1 smooths more", 1.0),
    ),
    "missing cells and outliers": (
        Option("missing", _FIT, values.numbers, "VALUE", "a value that marks missing cells, as 0"),
        Option("mask", _CELL, text, "STORE", "use only the cells where this array is not zero"),
        Option("outside", _FIT, values.outside, "WHAT", "outside the mask: nan, zero or source"),
        Option("weights", _CELL, text, "STORE", "an array with a weight for each cell"),
        _switch("fill", _FIT, "write the fitted surface in missing cells, and not NaN"),
        _switch("robust", _FIT, "keep spikes from pulling the surface"),
    ),
    "output": (
        Option("clip", _FIT, values.limits, "LOW:HIGH", "keep results in a range, as 0: or 0:100"),
        Option("dtype", _JOB, text, "TYPE", "round and clip to this type, as in uint16"),
        _switch("standard_error", _JOB, "also write the standard error"),
        Option("derivative", _JOB | Is.BY_AXIS, integer, "N", "also write a derivative, as in x=1"),
        Option("save_fit", Is.OUTPUT, text, "STORE", "save the fit, for load_fit"),
        Option("plot", Is.OUTPUT, text, "FILE.png", "draw the data, the fit and the residual"),
        Option("report", Is.OUTPUT, text, "FILE.json", "write a report, also on failure"),
        _switch("overwrite", Is.RUN, "replace an existing target"),
        _switch("dry_run", _UNRECORDED, "print the plan from metadata alone, and write no target"),
        Option("progress", Is.FIT, default=False),
    ),
    "where it runs": (
        Option("workers", Is.RUN, integer, "N", "start a cluster of N processes, and not threads"),
        Option("scheduler", Is.RUN, text, "ADDRESS", "join one (default: $DASK_SCHEDULER_ADDRESS)"),
        Option("memory_limit", Is.RUN, values.size, "SIZE", "memory for each worker, as in 4GB"),
        Option("storage_options", _UNRECORDED, values.settings, "KEY=VALUE", "a setting for URLs"),
    ),
}

OPTIONS = {option.key: option for group in GROUPS.values() for option in group}
FLAGS = {key: option for key, option in OPTIONS.items() if option.parse_one}


def keys(kind: Is) -> tuple[str, ...]:
    """The options that are all of ``kind``."""
    return tuple(key for key, option in OPTIONS.items() if kind in option.kind)


def is_default(key: str, value: Any) -> bool:
    default = OPTIONS[key].default if key in OPTIONS else None
    return type(value) is type(default) and value == default
