import base64
import pickle
import socket
import traceback

import numpy as np
import pytest
import zarr

from sandwich_dask.errors import InputError, TransientError
from sandwich_dask.storage.location import Location
from tests.faults.proxy import Request, proxy
from tests.storage.servers import DROP, KEY, SECRET

VALUES = np.arange(1.0, 65).reshape(8, 8)


def serve_array(site, **layout):
    zarr.create_array(site.folder / "a é.zarr", data=VALUES, chunks=(4, 4), **layout)
    return f"{site.url}/a%20%C3%A9.zarr"


def read(url, options=None):
    return zarr.open_array(Location.parse(url, options).zarr_store(), mode="r")[:]


def test_a_store_in_a_bucket_is_what_another_client_sees(bucket, tmp_path):
    name = "a b/é+%[1]~#.zarr"
    location = pickle.loads(pickle.dumps(Location.parse(bucket.url(name), bucket.options)))
    assert not location.exists()
    store = pickle.loads(pickle.dumps(location.zarr_store(read_only=False)))
    zarr.create_array(store, data=VALUES, chunks=(2, 2), shards=(4, 4))
    np.testing.assert_array_equal(zarr.open_array(bucket.download(name, tmp_path))[:], VALUES)
    np.testing.assert_array_equal(zarr.open_array(store, mode="r")[1:3], VALUES[1:3])
    assert sorted(f"{name}/{entry.key}" for entry in location.scan()) == bucket.listing()
    assert location.exists()
    assert not location.is_file()
    assert KEY not in f"{store} {store!r}"
    bucket.put(f"{name}-neighbour", b"")
    location.clear()
    assert bucket.listing() == [f"{name}-neighbour"]


def test_a_listing_runs_past_its_first_page(bucket):
    from moto.s3.models import s3_backends

    backend = s3_backends["123456789012"]["aws"]
    for index in range(1100):
        backend.put_object(bucket.name, f"many/{index}", b"")
    bucket.put("many/", b"")
    entries = Location.parse(bucket.url("many"), bucket.options).scan()
    assert sorted(int(entry.key) for entry in entries) == list(range(1100))


def test_credentials_come_from_the_environment_or_a_profile(bucket, tmp_path, monkeypatch):
    bucket.put("file", b"content")
    monkeypatch.setenv("AWS_ENDPOINT_URL", bucket.endpoint)
    with pytest.raises(InputError, match="No AWS credentials"):
        Location.parse(bucket.url("file")).read_bytes()
    profiles = tmp_path / "credentials"
    profiles.write_text(f"[night]\naws_access_key_id={KEY}\naws_secret_access_key={SECRET}\n")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(profiles))
    location = Location.parse(bucket.url("file"), {"s3": {"profile": "night"}})
    assert location.read_bytes() == b"content"
    assert SECRET.encode() not in pickle.dumps(location)
    with pytest.raises(InputError, match="day"):
        Location.parse(bucket.url("file"), {"profile": "day"}).read_bytes()
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEY)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    assert Location.parse(bucket.url("file")).read_bytes() == b"content"


def test_a_missing_bucket_and_an_unknown_option_are_mistakes(bucket):
    with pytest.raises(InputError, match="NoSuchBucket"):
        Location.parse("s3://absent/x", bucket.options).exists()
    with pytest.raises(InputError, match="NoSuchBucket"):
        Location.parse("s3://absent/x", bucket.options).write_bytes(b"")
    with pytest.raises(InputError, match="regoin"):
        Location.parse(bucket.url("x"), {**bucket.options, "regoin": "x"}).exists()


@pytest.mark.parametrize("ranges", [True, False])
def test_a_web_server_gives_shards_and_seekable_files(site, ranges):
    site.ranges = ranges
    store = Location.parse(serve_array(site, shards=(8, 8))).zarr_store()
    np.testing.assert_array_equal(zarr.open_array(store, mode="r")[5:, :3], VALUES[5:, :3])
    content = np.random.default_rng(0).bytes(3_000_000)
    (site.folder / "file").write_bytes(content)
    with Location.parse(f"{site.url}/file").open() as file:
        file.seek(-10, 2)
        assert (file.read(99), file.tell()) == (content[-10:], len(content))
        file.seek(5)
        assert file.read() == content[5:]
    assert [Location.parse(f"{site.url}/{n}").exists() for n in ("file", "no")] == [True, False]
    assert not Location.parse(f"{site.url}/a é.zarr").is_file()


def test_every_request_carries_the_query_and_the_login(site):
    url = serve_array(site).replace("://", "://me:p%40ss@") + "?sig=a%2Fb&x=1"
    np.testing.assert_array_equal(read(url, {"key": "for another provider"}), VALUES)
    login = "Basic " + base64.b64encode(b"me:p@ss").decode()
    seen = {(path.partition("?")[2], head["Authorization"]) for _, path, head in site.requests}
    assert seen == {("sig=a%2Fb&x=1", login)}


def test_throttling_and_dropped_connections_are_retried(site):
    site.faults = {"c/0/0": [429], "c/0/1": [503, 500], "c/1/1": [DROP]}
    np.testing.assert_array_equal(read(serve_array(site)), VALUES)
    assert not any(site.faults.values())


@pytest.mark.parametrize(
    ("status", "kind"),
    [(403, InputError), (401, InputError), (500, TransientError), (DROP, TransientError)],
)
def test_a_failed_chunk_is_an_error_without_secrets(site, status, kind):
    site.faults = {"c/1/0": [status] * 9}
    url = serve_array(site) + "?sig=" + SECRET
    with pytest.raises(kind, match=f"c/1/0: .*{status or ''}") as caught:
        read(url, {"max_retries": 1})
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(("status", "kind"), [(403, InputError), (503, TransientError)])
def test_a_refused_write_is_an_error_without_secrets(site, status, kind):
    site.faults = {"x": [status] * 9}
    options = {"endpoint_url": site.url, "key": KEY, "secret": SECRET, "max_retries": 1}
    with pytest.raises(kind, match=f"Cannot write s3://box/x: the server answered {status}") as e:
        Location.parse("s3://box/x", options).write_bytes(b"1")
    assert KEY not in "".join(traceback.format_exception(e.value))


def test_a_server_that_is_down_is_worth_a_retry():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}/a?sig={SECRET}"
        with pytest.raises(TransientError) as caught:
            Location.parse(url, {"max_retries": 0}).exists()
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize(
    ("url", "options", "proof"),
    [
        ("gs://box/file", {"bearer_token": SECRET}, f"Bearer {SECRET}"),
        ("az://box/file?sig=signed", {"account_name": "me"}, "sig=signed"),
    ],
)
def test_the_other_providers_are_asked_with_the_given_credentials(site, url, options, proof):
    location = Location.parse(url, {**options, "endpoint_url": site.url})
    location.write_bytes(b"1")
    ((method, path, headers),) = site.requests
    assert (method, path.partition("?")[0]) == ("PUT", "/box/file")
    assert proof in f"{path} {headers['Authorization']}"


@pytest.mark.parametrize("ranges", [True, False])
def test_replies_need_no_length(site, ranges):
    site.ranges = ranges
    serve_array(site, shards=(8, 8))
    content = np.random.default_rng(0).bytes(100_000)
    (site.folder / "file").write_bytes(content)
    cut = []

    def rule(request):
        is_cut = request.path.startswith("/file") and len(cut) < 3 and not cut.append(1)
        request.relay_chunked(whole=not is_cut)

    with proxy(site.url, rule) as server:
        np.testing.assert_array_equal(read(f"{server.url}/a é.zarr?sig=a b"), VALUES)
        location = Location.parse(f"{server.url}/file", {"headers": {"X-Key": "mine"}})
        assert location.read_bytes() == content
        with location.open() as file:
            file.seek(-10, 2)
            assert (file.read(99), file.tell()) == (content[-10:], len(content))
        assert location.stat().stamp == Location.parse(f"{site.url}/file").stat().stamp != ""
        assert not location.with_name("absent").exists()
    assert site.requests[-1][2]["X-Key"] == "mine"


def test_a_bucket_behind_a_gateway_that_drops_lengths(bucket):
    with proxy(bucket.endpoint, Request.relay_chunked) as server:
        location = Location.parse(bucket.url("a"), bucket.options | {"endpoint_url": server.url})
        zarr.create_array(location.zarr_store(read_only=False), data=VALUES, chunks=(4, 8))
        np.testing.assert_array_equal(zarr.open_array(location.zarr_store(), mode="r")[:], VALUES)


def test_placeholders_for_folders_are_no_objects(bucket):
    for key in ("d/", "d/c/", "d/c/0/", "d/c/0/1", "d/c.txt", "d/bare/", "d/e_$folder$", "d/none"):
        bucket.put(key, b"1" if key[-1] in "1t" else b"")
    folder = Location.parse(bucket.url("d"), bucket.options)
    assert sorted(entry.key for entry in folder.scan()) == ["c.txt", "c/0/1", "none"]
    assert [file.name for file in folder.files()] == ["c.txt", "none"]
    assert not folder.child("bare").exists()
