"""Jobs from and to Zarr store objects."""

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.storage import LocalStore, MemoryStore, StorePath

from sandwich_dask.errors import InputError
from sandwich_dask.jobs.api import smooth_store
from tests.jobs.volumes import CHUNKS, FIXED, assert_smoothed, dense_smooth, make_source, volume


def test_from_one_part_of_a_store_to_another(tmp_path):
    store = MemoryStore()
    raw = zarr.create_array(store, name="raw", data=volume(), chunks=CHUNKS)
    target = StorePath(store, "smooth")
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        smooth_store(raw, target, lam=9)
        with pytest.raises(InputError, match="already exists"):
            smooth_store(raw, target, **FIXED)
        smooth_store(raw, target, overwrite=True, **FIXED)
    np.testing.assert_allclose(zarr.open_array(target)[:], dense_smooth(volume()), atol=1e-9)
    np.testing.assert_array_equal(raw[:], volume())
    assert not list(tmp_path.iterdir())


def test_a_store_object_is_never_its_own_target(source):
    store = make_source(MemoryStore())
    with pytest.raises(InputError, match="is the source"):
        smooth_store(store.with_read_only(True), store, overwrite=True)
    with pytest.raises(InputError, match="is the source"):
        smooth_store(LocalStore(source), source, overwrite=True)
    with pytest.raises(InputError, match="read-only"):
        smooth_store(store, MemoryStore(read_only=True))


def test_icechunk_sessions(tmp_path, target):
    import icechunk

    repository = icechunk.Repository.create(icechunk.in_memory_storage())
    session = repository.writable_session("main")
    dataset = xr.Dataset({"a": (("z", "y", "x"), volume())})
    dataset.to_zarr(session.store, consolidated=False, encoding={"a": {"chunks": CHUNKS}})
    raw = repository.readonly_session(snapshot_id=session.commit("raw")).store

    smooth_store(raw, target, **FIXED)
    assert_smoothed(target / "a")
    assert smooth_store(raw, target, **FIXED).status == "unchanged"

    session = repository.writable_session("main")
    smooth_store(raw, session.store, overwrite=True, **FIXED)
    session.commit("smoothed")
    result = xr.load_dataset(
        repository.readonly_session("main").store, engine="zarr", consolidated=False
    )
    np.testing.assert_allclose(result.a, dense_smooth(volume()), atol=1e-9)
    with pytest.raises(InputError, match="another source"):
        smooth_store(repository.readonly_session("main").store, target, **FIXED)
