"""Every option, once: as a flag, as a job file's key, and as an argument of `smooth_store`."""

from dataclasses import dataclass

from sandwich_dask.cli import values
from sandwich_dask.cli.values import choice, integer, length, names, number, per_axis, switch, text


@dataclass(frozen=True)
class Option:
    """``key`` names the argument and the job file's key. A switch has no ``metavar``."""

    key: str
    parse: values.Parse
    metavar: str | None
    help: str

    @property
    def flag(self) -> str:
        # The flag gives one option at a time, so it is singular.
        return "--" + self.key.replace("storage_options", "storage_option").replace("_", "-")


PER_AXIS = "smoothness, by axis"

GROUPS = {
    "what to smooth": (
        Option("var", names, "NAME", "a variable to smooth; repeat it, or use commas"),
        Option("dim", names, "NAME", "a dimension to smooth along; repeat it, or use commas"),
        Option("per", names, "NAME", "an unsmoothed dimension whose slices each get their own lam"),
    ),
    PER_AXIS: (
        Option("lam", per_axis(number), "X", "weight of the penalty (default: from the data)"),
        Option(
            "fwhm", per_axis(length), "X", "width of the smoother, in coordinate units or as 6h"
        ),
        Option("edf", per_axis(number), "X", "degrees of freedom"),
        Option("knots", per_axis(integer), "N", "spline segments (default: up to one a sample)"),
        Option("period", per_axis(length), "X", "make the axis cyclic, as in lon=360 or time=365d"),
        Option("degree", per_axis(integer), "N", "degree of the splines (default: 3)"),
        Option("penalty_order", per_axis(integer), "N", "order of the penalty (default: 2)"),
        Option(
            "basis",
            per_axis(choice("p-spline", "smoothing-spline")),
            "NAME",
            "p-spline (default) or smoothing-spline",
        ),
    ),
    "choosing lam from the data": (
        Option("criterion", choice("gcv", "aicc", "cv"), "NAME", "gcv (default), aicc or cv"),
        Option("inflation", number, "X", "factor on edf in GCV; above 1 smooths more (default: 1)"),
    ),
    "missing cells and outliers": (
        Option("mask", text, "STORE", "use only the cells where this array is not zero"),
        Option("weights", text, "STORE", "an array with a weight for each cell"),
        Option("fill", switch, None, "write the fitted surface in missing cells, and not NaN"),
        Option("robust", switch, None, "keep spikes from pulling the surface"),
    ),
    "output": (
        Option("dtype", text, "TYPE", "round and clip to this type, as in uint16 (default: float)"),
        Option("standard_error", switch, None, "also write the standard error"),
        Option("derivative", per_axis(integer), "N", "also write a derivative, as in x=1 or 0,0,1"),
        Option("save_fit", text, "STORE", "save the fit, for load_fit"),
        Option("plot", text, "FILE.png", "draw the data, the fit and the residual"),
        Option("report", text, "FILE.json", "write a report, also on failure"),
        Option("overwrite", switch, None, "replace an existing target"),
        Option("dry_run", switch, None, "print the plan from metadata alone, and write no target"),
    ),
    "where it runs": (
        Option("workers", integer, "N", "start a local cluster of N processes (default: threads)"),
        Option("scheduler", text, "ADDRESS", "join a cluster (default: $DASK_SCHEDULER_ADDRESS)"),
        Option("memory_limit", values.size, "SIZE", "memory for each worker, as in 4GB"),
        Option("storage_options", values.settings, "KEY=VALUE", "a setting for URLs; repeat it"),
    ),
}

OPTIONS = {option.key: option for group in GROUPS.values() for option in group}

JOB_KEYS = {"source": text, "target": text} | {key: o.parse for key, o in OPTIONS.items()}
