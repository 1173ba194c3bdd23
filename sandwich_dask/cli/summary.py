"""What a job did, or would do, in a few lines."""

import shlex
from collections.abc import Iterator, Mapping
from textwrap import indent
from typing import Any

import numpy as np

from sandwich_dask.jobs.report import Report
from sandwich_dask.models.grid.result.display import as_text
from sandwich_dask.options.table import FLAGS, Is, is_default, keys

# These are spelt out, since a bare width on a map could be taken to count pixels.
_MAP_UNITS = {"m": "m", "ft": "ft", "degree": "deg", "degrees_north": "deg", "degrees_east": "deg"}


def describe(report: Report) -> str:
    lines = _planned(report) if report.status == "planned" else _finished(report)
    return "\n".join([*lines, *(f"Left out: {sentence}" for sentence in report.left_out)])


def _planned(report: Report) -> Iterator[str]:
    yield f"Would smooth {report.source} into {report.target}"
    for name, plan in report.plans.items():
        if name:
            yield f"{name}:"
        yield from _read_as(report, name)
        yield indent(plan.describe(report.threads, report.cluster), "  ")


def _finished(report: Report) -> Iterator[str]:
    for name, fit in report.fits.items():
        yield f"{name}: {as_text(fit)}" if name else as_text(fit)
        yield from _read_as(report, name)
        if "share" in fit.get("clip", {}):
            yield f"  {_clipping(fit['clip'])}"
        if clipped := report.clipped.get(name):
            yield f"  {clipped:,} cells were clipped to fit the dtype"
        if report.settings.get("region"):
            yield f"  To smooth the whole alike, give: {_repeating(report.settings, name, fit)}"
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


def _read_as(report: Report, name: str) -> Iterator[str]:
    if name in report.read_as:
        yield f"  Read as: {report.read_as[name]}"


def _clipping(clip: Mapping[str, Any]) -> str:
    limits = ":".join("" if clip[end] is None else f"{clip[end]:g}" for end in ("low", "high"))
    relative = clip["relative_change"]
    change = f"{clip['change']:+.4g}" + ("" if relative is None else f" ({100 * relative:+.3g}%)")
    share = f"{100 * clip['share']:.3g}% of the cells"
    return f"{share} were clipped to {limits}, which changed the total by {change}"


def _repeating(settings: Mapping[str, Any], name: str, fit: Mapping[str, Any]) -> str:
    """Flags that smooth the whole as this part was. Widths carry over, and knots do not."""
    shown = {key: settings.get(key) for key in keys(Is.RESULT) if key in FLAGS}
    shown |= dict.fromkeys(("region", "knots", "edf", "lam", "fwhm", "period"))
    shown |= {"var": name or None, "period": _by_dim(fit.get("period"))}
    if fit.get("used") == "sandwich":  # the adaptive method chose the spline, and takes no widths
        shown["method"] = None
    widths = _by_dim(fit.get("fwhm"))
    # An axis too short to show a width has its lam.
    lams = {dim: lam for dim, lam in _by_dim(fit.get("lam")).items() if dim not in widths}
    units = {dim: _MAP_UNITS.get(name, "") for dim, name in fit.get("units", {}).items()}
    spelt = {dim: _spelt(width) + units.get(dim, "") for dim, width in widths.items()}
    words = []
    for key, value in (shown | {"fwhm": spelt, "lam": lams}).items():
        if value not in (None, {}, []) and not is_default(key, value):
            words += [FLAGS[key].flag, _spelt(value, ":" if key == "clip" else ",")][
                : 1 + (value is not True)
            ]
    return shlex.join(words)


def _by_dim(values: Mapping[str, Any] | None) -> dict[str, float]:
    """One number for each dimension that has any: with ``per``, the slices' median."""
    found = {dim: np.ravel(np.array(value, float)) for dim, value in (values or {}).items()}
    known = {dim: numbers[np.isfinite(numbers)] for dim, numbers in found.items()}
    return {dim: float(np.median(numbers)) for dim, numbers in known.items() if numbers.size}


def _spelt(value: Any, separator: str = ",") -> str:
    if isinstance(value, Mapping):
        return ",".join(f"{key}={_spelt(item)}" for key, item in value.items())
    if isinstance(value, list):
        blank = "" if separator == ":" else "auto"
        return separator.join(blank if item is None else _spelt(item) for item in value)
    return f"{value:.7g}" if isinstance(value, float) else str(value)
