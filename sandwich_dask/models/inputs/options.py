"""The options of a fit on a grid, as the user gave them."""

from collections.abc import Mapping
from dataclasses import make_dataclass
from typing import Any

from sandwich_dask.options.table import OPTIONS, Is, is_default, keys

_DEFAULTS = {"dims": None} | {key: OPTIONS[key].default for key in keys(Is.FIT)}
_Fields: Any = make_dataclass("_Fields", [(k, Any, v) for k, v in _DEFAULTS.items()], frozen=True)


class Options(_Fields):  # type: ignore[misc]
    """A frozen dataclass with ``dims``, and a field for each of the table's options of a fit."""

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Pick the options out of a function's ``locals()``."""
        return cls(**{key: arguments[key] for key in _DEFAULTS if key in arguments})

    def changed(self) -> dict[str, Any]:
        """Those that are not at their defaults, as keyword arguments."""
        return {k: v for k, v in vars(self).items() if not (v is None or is_default(k, v))}
