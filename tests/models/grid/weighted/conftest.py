"""Fixtures of weighted fits."""

import dask
import pytest

from tests.models.grid.weighted.cases import as_if_large


@pytest.fixture(params=["small", "large"])
def either_size(request):
    with as_if_large() if request.param == "large" else dask.config.set():
        yield
