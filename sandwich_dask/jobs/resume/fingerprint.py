"""Telling whether a job is the same as an earlier one, without reading the data."""

import hashlib
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any

import dask.config
import numpy as np

from sandwich_dask.jobs.resume.inventory import Inventory, digest
from sandwich_dask.options.table import is_default
from sandwich_dask.storage.location import Location

# The first release counted these even at their defaults.
_ALWAYS = ("degree", "penalty_order", "criterion", "inflation")
# The keys of dask's configuration that change a result.
_CONFIGURED = ("sandwich.solver-steps", "sandwich.small-cells")


def fingerprint(inventories: Sequence[Inventory], settings: Mapping[str, Any]) -> str:
    """The same for two jobs only if their results are sure to be the same.

    Settings at their defaults are left out, so that an option added later changes no fingerprint.
    """
    inputs = [inventory.digest or uuid.uuid4().hex for inventory in inventories]
    given = {k: v for k, v in settings.items() if k in _ALWAYS or not is_default(k, v)}
    given |= {key: dask.config.get(key, None) for key in _CONFIGURED}
    return digest([inputs, _canonical({k: v for k, v in given.items() if v is not None})])


def _canonical(value: Any) -> Any:
    if isinstance(value, Location):
        return "stored"  # its inventory stands for it
    if is_dataclass(value) and hasattr(value, "to_dict"):
        value = value.to_dict()
    if isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, slice):
        return _canonical([value.start, value.stop])
    if isinstance(value, Mapping):
        return {str(key): _canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_canonical(item) for item in value]
    if getattr(value, "chunks", None) is not None:
        return uuid.uuid4().hex  # the name of a lazy array says nothing of what its store now holds
    labels = [str(dim) for dim in getattr(value, "dims", ())]
    hidden = _canonical(np.ma.getmaskarray(value)) if np.ma.isMaskedArray(value) else None
    array = np.asarray(value)
    content = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return [array.dtype.str, array.shape, labels, hidden, hashlib.sha256(content).hexdigest()]
