import numpy as np
import pytest
import zarr
from zarr.storage import LocalStore

from sandwich_dask.storage.unpublished import UnpublishedStore, publishing_order, recording


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_chunks_reach_the_store_and_metadata_does_not(tmp_path, zarr_format):
    held = UnpublishedStore(LocalStore(tmp_path), "out")
    group = zarr.create_group(held, zarr_format=zarr_format)
    array = group.create_array("g/a", shape=(4,), chunks=(2,), dtype="f4", fill_value=0)
    with recording() as sizes:
        array[:] = [1, 2, 0, 0]
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {path.relative_to(tmp_path).as_posix(): path.stat().st_size for path in files} == sizes
    assert len(sizes) == 1
    assert [name for name, _ in group.members(max_depth=None)] == ["g", "g/a"]
    np.testing.assert_array_equal(zarr.open_array(held, path="g/a", mode="r")[:], [1, 2, 0, 0])


def test_creating_an_array_anew_keeps_the_chunks_of_an_earlier_attempt(tmp_path):
    zarr.create_array(UnpublishedStore(LocalStore(tmp_path), "out"), data=np.ones(4))
    again = UnpublishedStore(LocalStore(tmp_path), "out")
    assert zarr.create_array(again, shape=(4,), dtype="f8", overwrite=True)[:].sum() == 4


def test_the_object_that_opens_the_store_comes_last():
    order = ["a/b/.zarray", "a/.zgroup", ".zattrs", ".zmetadata", ".zgroup"]
    assert publishing_order(sorted(order)) == order
