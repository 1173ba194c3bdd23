"""What a job did, or would do, in a few lines."""

from collections.abc import Iterator
from textwrap import indent

from sandwich_dask.jobs.report import Report
from sandwich_dask.models.grid.result.display import as_text


def describe(report: Report) -> str:
    return "\n".join(_planned(report) if report.status == "planned" else _finished(report))


def _planned(report: Report) -> Iterator[str]:
    yield f"Would smooth {report.source} into {report.target}"
    for name, plan in report.plans.items():
        if name:
            yield f"{name}:"
        yield indent(plan.describe(report.threads, report.cluster), "  ")


def _finished(report: Report) -> Iterator[str]:
    for name, fit in report.fits.items():
        yield f"{name}: {as_text(fit)}" if name else as_text(fit)
        if clipped := report.clipped.get(name):
            yield f"  {clipped:,} cells were clipped to fit the dtype"
    if report.status == "unchanged":
        yield f"{report.target} already holds this result. Nothing was changed."
        return
    if report.fits_resumed or report.chunks_resumed:
        yield (
            f"Resumed an earlier run: fits reused {report.fits_resumed}, "
            f"chunks kept {report.chunks_resumed:,}"
        )
    yield f"Wrote {report.target} in {report.seconds['total']:.1f} s"
    for output in report.outputs[1:]:
        yield f"Wrote {output}"
