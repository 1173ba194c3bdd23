"""The attributes that say which derivative an array is, and per what."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple


class Step(NamedTuple):
    """One axis's part in a mixed partial."""

    name: Hashable
    order: int
    is_time: bool
    attrs: Mapping[Any, Any] | None  # of the coordinate; None where samples are counted


def derivative_attrs(attrs: Mapping[str, Any], steps: Iterable[Step]) -> dict[str, Any]:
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
    described = {k: v for k, v in attrs.items() if k != "units"}
    described["derivative"] = "; ".join(phrases)
    return described | ({"units": " ".join(map(str, units))} if all(units) else {})


def _grouped(unit: Any) -> str:
    return str(unit) if str(unit).isidentifier() else f"({unit})"
