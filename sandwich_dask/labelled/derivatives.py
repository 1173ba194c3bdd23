"""The attributes that say that an array is a standard error, or which derivative it is."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

from sandwich_dask.labelled.packing import RANGES


class Step(NamedTuple):
    """One axis's part in a mixed partial."""

    name: Hashable
    order: int
    is_time: bool
    attrs: Mapping[Any, Any] | None  # of the coordinate; None where samples are counted


def error_attrs(attrs: Mapping[str, Any], name: Any) -> dict[str, Any]:
    derived = _derived(attrs, name, "standard error")
    if "standard_name" in attrs:
        derived["standard_name"] = f"{attrs['standard_name']} standard_error"
    return derived


def derivative_attrs(attrs: Mapping[str, Any], name: Any, steps: Iterable[Step]) -> dict[str, Any]:
    """``attrs`` with the derivative spelled out, and with units only if all of them are known."""
    phrases, units = [], [attrs.get("units")]
    for step in steps:
        if step.is_time:
            unit, per = "s", "second"
        elif step.attrs is None:
            unit, per = "", "sample"
        else:
            unit = step.attrs.get("units", "")
            per = unit or "coordinate unit"
        phrases.append(f"order {step.order} along {step.name}, per {per}")
        units.append(unit and f"{_grouped(unit)}-{step.order}")
    described = {k: v for k, v in _derived(attrs, name, "derivative").items() if k != "units"}
    described["derivative"] = "; ".join(phrases)
    return described | ({"units": " ".join(map(str, units))} if all(units) else {})


def _derived(attrs: Mapping[str, Any], name: Any, what: str) -> dict[str, Any]:
    kept = {k: v for k, v in attrs.items() if k not in ("standard_name", *RANGES)}
    subject = attrs.get("long_name", name)
    return kept | {"long_name": what if subject is None else f"{what} of {subject}"}


def _grouped(unit: Any) -> str:
    return str(unit) if str(unit).isidentifier() else f"({unit})"
