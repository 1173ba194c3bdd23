"""The options of a fit on a grid, as the user gave them and as records show them."""

import math
import os
from collections.abc import Mapping
from dataclasses import is_dataclass, make_dataclass
from typing import Any

import numpy as np

from sandwich_dask.options.table import OPTIONS, Is, is_default, keys
from sandwich_dask.storage.redact import redact

_LONGEST_LIST = 32  # a longer one is data, such as coordinates, and no setting to read
_DEFAULTS = {"dims": None} | {key: OPTIONS[key].default for key in keys(Is.FIT)}
_Fields: Any = make_dataclass("_Fields", [(k, Any, v) for k, v in _DEFAULTS.items()], frozen=True)


class Options(_Fields):  # type: ignore[misc]
    """A frozen dataclass with ``dims``, and a field for each of the table's options of a fit."""

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Pick the options out of a function's ``locals()``."""
        return cls(**{key: arguments[key] for key in _DEFAULTS if key in arguments})

    def recorded(self) -> dict[str, Any]:
        """Those that shape the result, as JSON."""
        given = {key: getattr(self, key) for key in keys(Is.FIT | Is.RESULT)}
        return {key: printable(value) for key, value in given.items() if value is not None}

    def changed(self) -> dict[str, Any]:
        """Those that are not at their defaults, as keyword arguments."""
        return {k: v for k, v in vars(self).items() if not (v is None or is_default(k, v))}


def printable(value: Any) -> Any:
    """A setting as strict JSON, with a description in place of an array and no secret."""
    if is_dataclass(value) and hasattr(value, "to_dict"):
        value = value.to_dict()
    if isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64):
        value = value.item()
    if isinstance(value, Mapping):
        return {str(key): printable(item) for key, item in value.items()}
    if isinstance(value, slice):
        return ":".join("" if end is None else str(end) for end in (value.start, value.stop))
    if isinstance(value, type):
        return value.__name__
    is_list = isinstance(value, list | tuple | range)
    if shape := (len(value),) if is_list else tuple(getattr(value, "shape", ())):
        if (is_list or type(value) is np.ndarray) and math.prod(shape) <= _LONGEST_LIST:
            return [printable(item) for item in value]
        return f"array of shape {shape}"
    if value is None or isinstance(value, int) or (isinstance(value, float) and np.isfinite(value)):
        return value
    return redact(str(os.fspath(value) if isinstance(value, os.PathLike) else value))
