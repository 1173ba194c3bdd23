import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sandwich_dask.maths.linalg.flat import cellwise, flat, only_cell, tiled, unrepeated


@pytest.mark.parametrize("dtype", ["?", "u1", ">i2", "f2", "f4", "f8"])
def test_one_odd_cell_anywhere_is_seen(dtype):
    block = np.ones((9, 7), dtype)
    assert_array_equal(only_cell(block), [[1]])
    for index in np.ndindex(block.shape):
        odd = block.copy()
        odd[index] = 0
        assert only_cell(odd) is None
        assert only_cell(odd.T) is None
        assert only_cell(np.broadcast_to(odd, (3, 9, 7))) is None


def test_nan_is_one_value_and_what_a_masked_array_hides_is_not():
    assert np.isnan(only_cell(np.full((4, 4), np.nan))).all()
    assert only_cell(np.ma.array(np.ones(4), mask=[0, 1, 0, 0])) is None


def test_a_function_of_a_flat_block_sees_one_cell():
    sizes = []
    result = cellwise(lambda block: sizes.append(block.size) or block / 2, np.full((5, 6), 3))
    assert sizes == [1]
    assert_array_equal(result, np.full((5, 6), 1.5))


@pytest.mark.parametrize("last", [flat(np.nan, (2,), "f4"), flat(4, (2,), "u1"), np.arange(2)])
def test_parts_make_what_numpy_concatenates(last):
    parts = [flat(np.nan, (2,), "f8"), flat(np.nan, (2,), "f4"), last]
    found = tiled((6,), "f4", [((slice(2 * i, 2 * i + 2),), p) for i, p in enumerate(parts)])
    assert_array_equal(found, np.concatenate(parts))
    assert (unrepeated(found).size == 1) == np.isnan(last).all()
