"""Masks, weights and data that cannot be fitted."""

import dask.array as da
import numpy as np
import pytest

import sandwich_dask as sd
from sandwich_dask.errors import InputError
from tests import dense
from tests.models.grid.weighted.cases import counted


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": np.ones((6, 7), bool)}, r"mask has shape \(6, 7\), but the array has shape"),
        ({"mask": np.ones(6, bool)}, r"mask\[\.\.\., None\]"),
        ({"weights": np.ones((2, 6, 8))}, "weights has shape"),
        ({"weights": -np.ones(8)}, "negative"),
        ({"mask": np.full(8, 0.5)}, "mask holds 0.5"),
        ({"mask": "brain.zarr"}, "mask is a path"),
        ({"robust": True, "criterion": "cv"}, "criterion 'cv'"),
    ],
)
def test_refused_before_any_read(options, message):
    data, reads = counted(np.ones((6, 8)), 4)
    with pytest.raises(InputError, match=message):
        sd.fit(data, **options)
    assert not reads


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (np.nan, {}, "Every cell is missing"),
        (1, {"mask": False}, "Every cell is missing"),
        (1, {"weights": da.full(8, -2.0)}, "-2.0, which is negative"),
        (1, {"weights": np.full(8, np.inf)}, "weights holds inf"),
        (1, {"weights": np.full(8, np.nan)}, "weights holds nan"),
        (1e200, {}, "overflow"),
        (np.nan, {"criterion": "cv"}, "criterion 'cv'"),
    ],
)
def test_refused_once_read(value, options, message, either_size):
    with pytest.raises(InputError, match=message):
        sd.fit(da.from_array(value * dense.noisy((6, 8)), 4), **options)
