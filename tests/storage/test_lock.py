import json

import pytest

from sandwich_dask.errors import TransientError
from sandwich_dask.storage import lock
from sandwich_dask.storage.location import Location


@pytest.fixture
def lease(bucket, monkeypatch):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.05)
    return Location.parse(bucket.url("out/lock"), bucket.options)


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_second_job_is_refused_until_the_first_ends(is_remote, lease, tmp_path):
    location = lease if is_remote else Location.parse(tmp_path / "new/lock")
    first = lock.acquire(location, "out")
    with pytest.raises(TransientError, match="Another job is writing out"):
        lock.acquire(location, "out")
    first.confirm()
    first.release()
    assert not location.exists()
    lock.acquire(location, "out").release()


@pytest.mark.parametrize("left", [json.dumps({"job": "x", "machine": "far", "pid": 1}), "{torn"])
def test_the_lease_of_a_job_killed_elsewhere_lapses(left, lease, bucket, monkeypatch):
    monkeypatch.setattr(lock, "PATIENCE_SECONDS", 0.2)
    bucket.put("out/lock", left)
    held = lock.acquire(lease, "out")
    assert bucket.get("out/lock") != left.encode()
    held.release()


def test_a_job_that_lost_its_lease_stops_and_leaves_it(lease, bucket, monkeypatch):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 1000)
    held = lock.acquire(lease, "out")
    bucket.put("out/lock", b'{"job": "another"}')
    monkeypatch.setattr(lock, "PATIENCE_SECONDS", 0)
    with pytest.raises(TransientError, match="took over"):
        held.confirm()
    held.release()
    assert bucket.get("out/lock") == b'{"job": "another"}'
