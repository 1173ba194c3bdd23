"""Jobs that read or write URLs."""

import json
import os

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

from sandwich_dask.errors import InputError, TransientError
from sandwich_dask.jobs.api import smooth_store
from tests.faults.proxy import failing, proxy
from tests.jobs.volumes import (
    FIXED,
    assert_smoothed,
    at,
    dense_smooth,
    files,
    make_dataset,
    make_source,
    volume,
)
from tests.storage.servers import KEY, SECRET


def test_bucket_to_bucket(bucket, source, tmp_path):
    bucket.upload(source, "in.zarr")
    urls = bucket.url("in.zarr"), bucket.url("out.zarr")
    options = {"storage_options": bucket.options, **FIXED}
    smooth_store(*urls, report=bucket.url("report.json"), **options)
    result = bucket.download("out.zarr", tmp_path / "out")
    assert_smoothed(result)
    assert set(files(result)) == set(files(source))
    told = (result / "zarr.json").read_text() + bucket.get("report.json").decode()
    assert not any(secret in told for secret in (KEY, SECRET))
    assert smooth_store(*urls, **options).status == "unchanged"

    bucket.put("in.zarr/c/0/0/0", bucket.get("in.zarr/c/0/1/0"))
    with pytest.raises(InputError, match="another source"):
        smooth_store(*urls, **options)
    with pytest.raises(InputError, match="lies inside the source"):
        smooth_store(urls[0], f"{urls[0]}/out", overwrite=True, **options)


@pytest.mark.parametrize("fails", ["staging", "first copy", "later copy"])
def test_an_overwrite_keeps_the_old_result_until_the_new_is_whole(fails, bucket, source, tmp_path):
    old = make_source(tmp_path / "old.zarr", np.ones((17, 8, 8)))
    bucket.upload(old, "out.zarr")
    url, options = bucket.url("out.zarr"), {"overwrite": True, **FIXED}
    key = {"staging": "/c/1/1/1", "first copy": "/out.zarr/c/", "later copy": "/out.zarr/c/1/1/1"}

    def is_struck(request):
        spared = fails == "later copy" and request.path.endswith("partial")
        return request.command == "PUT" and key[fails] in request.path and not spared

    rule = failing(is_struck, lambda request: request.refuse(500, "InternalError"), times=99)
    with proxy(bucket.endpoint, rule) as server:
        faulty = bucket.options | {"endpoint_url": server.url, "max_retries": 0}
        with dask.config.set(scheduler="sync"), pytest.raises(TransientError):
            smooth_store(source, url, storage_options=faulty, **options)
    left = files(bucket.download("out.zarr", tmp_path / "left"))
    if fails == "later copy":
        assert "zarr.json" not in left
    else:
        assert {k: v for k, v in left.items() if not k.startswith(".sandwich/")} == files(old)

    report = smooth_store(source, url, storage_options=bucket.options, **options)
    assert report.fits_resumed
    assert fails == "staging" or not report.chunks_written
    assert set(files(bucket.download("out.zarr", tmp_path / "last"))) == set(files(source))
    assert_smoothed(tmp_path / "last")


def test_an_overwrite_where_the_service_copies_nothing(bucket, source, tmp_path):
    bucket.upload(source, "out.zarr")
    rule = failing(
        lambda request: "x-amz-copy-source" in request.headers,
        lambda request: request.refuse(501, "NotImplemented"),
        times=99,
    )
    with proxy(bucket.endpoint, rule) as server:
        options = {"storage_options": bucket.options | {"endpoint_url": server.url}, **FIXED}
        smooth_store(source, bucket.url("out.zarr"), overwrite=True, **options)
    assert rule.struck
    assert_smoothed(bucket.download("out.zarr", tmp_path / "out"))


def test_placeholders_for_folders_are_ignored(bucket, tmp_path):
    source = make_dataset(tmp_path / "set.zarr")
    bucket.upload(source, "set.zarr")
    for store in ("set.zarr", "out.zarr"):
        for folder in (source, *(path for path in source.rglob("*") if path.is_dir())):
            bucket.put(f"{store / folder.relative_to(source)}/", b"")
    urls = bucket.url("set.zarr"), bucket.url("out.zarr")
    options = {"storage_options": bucket.options}
    smooth_store(*urls, lam=9, **options)
    smooth_store(*urls, overwrite=True, **options, **FIXED)
    assert smooth_store(*urls, **options, **FIXED).status == "unchanged"
    result = zarr.open_array(bucket.download("out.zarr/a", tmp_path / "a"))
    np.testing.assert_allclose(result[:], dense_smooth(volume(), coords={1: np.arange(20) ** 1.2}))


@pytest.mark.parametrize("key", ["out/thesis.txt", "out"])
def test_overwrite_spares_other_objects(key, bucket, source):
    bucket.put(key, b"years of work")
    with pytest.raises(InputError, match="never replaced"):
        smooth_store(source, bucket.url("out"), overwrite=True, storage_options=bucket.options)
    assert bucket.listing() == [key]


def test_a_second_job_on_a_bucket_is_refused(bucket, source, tmp_path, monkeypatch):
    monkeypatch.setattr("sandwich_dask.storage.lock.RENEW_SECONDS", 0.2)
    url, refusals = bucket.url("out.zarr"), []

    def second():
        with pytest.raises(TransientError, match="Another job") as caught:
            smooth_store(source, url, lam=9, overwrite=True, storage_options=bucket.options)
        refusals.append(caught.value)

    smooth_store(
        source, url, progress=at("write", 4, second), storage_options=bucket.options, **FIXED
    )
    assert refusals
    assert_smoothed(bucket.download("out.zarr", tmp_path / "out"))


def test_a_file_goes_to_a_bucket(bucket, tmp_path):
    source, options = make_dataset(tmp_path / "set.zarr"), {"storage_options": bucket.options}
    smooth_store(source, bucket.url("d/out.nc"), **options, **FIXED)
    assert bucket.listing() == ["d/.out.nc.sandwich.json", "d/out.nc"]
    result = xr.load_dataset(bucket.download("d", tmp_path) / "out.nc")
    np.testing.assert_allclose(result.a, dense_smooth(volume(), coords={1: result.y.values}))
    assert smooth_store(source, bucket.url("d/out.nc"), **options, **FIXED).status == "unchanged"


def test_a_signed_web_address_is_read_and_kept_secret(site, target, tmp_path):
    served = make_source(site.folder / "in.zarr")
    url = f"{site.url}/in.zarr?signature={SECRET}"
    smooth_store(url, target, report=tmp_path / "report.json", **FIXED)
    assert_smoothed(target)
    told = (target / "zarr.json").read_text() + (tmp_path / "report.json").read_text()
    assert SECRET not in told
    assert smooth_store(url, target, **FIXED).status == "unchanged"
    os.utime(served / "c/1/2/1", (1e9, 1e9))
    with pytest.raises(InputError, match="another source"):
        smooth_store(url, target, **FIXED)


def test_a_group_on_the_web_is_known_by_its_chunks(site, target):
    served = make_dataset(site.folder / "set.zarr", zarr_format=2)
    smooth_store(f"{site.url}/set.zarr", target, **FIXED)
    assert set(zarr.open_group(target)) == {"a", "b", "y"}
    assert smooth_store(f"{site.url}/set.zarr", target, **FIXED).status == "unchanged"
    (served / "b/1.1").unlink()
    with pytest.raises(InputError, match="another source"):
        smooth_store(f"{site.url}/set.zarr", target, **FIXED)


@pytest.mark.parametrize(("status", "kind"), [(403, InputError), (500, TransientError)])
def test_a_chunk_that_fails_is_never_a_fill_value(status, kind, site, target, tmp_path):
    make_source(site.folder / "in.zarr")
    site.faults = {"c/1/1/1": [None, status]}  # the first request is the fingerprint's
    url, report = f"{site.url}/in.zarr?signature={SECRET}", tmp_path / "report.json"
    with pytest.raises(kind, match=f"c/1/1/1: the server answered {status}"):
        smooth_store(url, target, report=report, storage_options={"max_retries": 0})
    assert not target.exists()
    assert json.loads(report.read_text())["error"]["retry"] == (status == 500)
    assert SECRET not in report.read_text()
