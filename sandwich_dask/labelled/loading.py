"""Opening a saved fit, with its labels if it had any."""

import os
from collections.abc import Mapping
from typing import Any

from sandwich_dask.models.grid.result import saved
from sandwich_dask.models.grid.result.fit import Fit


def load_fit(
    path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> Fit:
    """Open what ``Fit.save`` wrote, at a path or URL.

    If the fit's input was lazy, so are its results, and they read the store when computed.
    """
    stored, labels = saved.load(path, storage_options)
    if labels is None:
        return Fit(stored.grid, stored.solution, stored.criterion, None, stored.finish)

    from sandwich_dask.labelled.fit import LabelledFit
    from sandwich_dask.labelled.labels import Labels

    like = Labels.read(
        labels, (stored.grid.dimensions.names or ())[: -1 if stored.finish.circle else None]
    )
    return LabelledFit(
        stored.grid, stored.solution, stored.criterion, None, stored.finish, _like=like
    )
