"""Faults that pass, through a proxy in front of the bucket or the web server."""

import contextlib
import socket
import threading
import time

import pytest

from sandwich_dask.errors import InputError, TransientError
from sandwich_dask.storage.location import Location
from sandwich_dask.storage.lock import acquire
from tests.faults.proxy import Request, failing, proxy
from tests.storage.servers import KEY, SECRET

FAULTS = {
    "reset": Request.reset,
    "lost answer": Request.lose_answer,
    "cut answer": Request.cut_answer,
    "timeout": lambda request: request.refuse(400, "RequestTimeout"),
    "slow down": lambda request: request.refuse(503, "SlowDown"),
    "too many": lambda request: request.refuse(429, "TooManyRequests"),
}


@contextlib.contextmanager
def through(bucket, rule, **options):
    with proxy(bucket.endpoint, rule) as server:
        yield Location.parse(
            bucket.url("d"), bucket.options | {"endpoint_url": server.url, **options}
        )


@pytest.mark.parametrize("fault", FAULTS)
def test_every_kind_of_request_outlasts_a_fault(fault, bucket):
    seen = set()

    def is_first_try(request):
        mark = (request.command, request.path, request.body, request.headers["Range"])
        return mark not in seen and not seen.add(mark)

    rule = failing(is_first_try, FAULTS[fault], times=99)
    with through(bucket, rule) as folder:
        lock = acquire(folder.child("lock"), "the target")
        folder.child("a").write_bytes(b"content")
        folder.child("a").copy_to(folder.child("b"), 7)
        assert folder.child("b").read_bytes() == b"content"
        with folder.child("a").open() as file:
            assert file.read() == b"content"
        assert sorted(entry.key for entry in folder.scan()) == ["a", "b", "lock"]
        assert [file.name for file in folder.files()] == ["a", "b", "lock"]
        folder.delete(["a"])
        lock.release()
    assert bucket.listing() == ["d/b"]
    assert len(rule.struck) >= 10


def test_a_listing_goes_on_where_it_broke_off(bucket):
    from moto.s3.models import s3_backends

    for index in range(2100):
        s3_backends["123456789012"]["aws"].put_object(bucket.name, f"d/{index}", b"1")
    # Every listing breaks at its second page, so one that began anew would never end.
    rule = failing(lambda request: "continuation-token" in request.path, Request.cut_answer, 99)
    with through(bucket, rule, max_retries=1) as folder:
        assert sorted(int(entry.key) for entry in folder.scan()) == list(range(2100))
    assert len(rule.struck) == 2


class Clock:
    """Time that passes by sleeping alone."""

    now = 1000.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr("sandwich_dask.storage.cloud.retry.time", clock := Clock())
    return clock


def test_throttling_is_outlasted_for_five_minutes_and_told_of(bucket, clock, caplog):
    until = clock.now + 280
    rule = failing(lambda _: clock.now < until, FAULTS["slow down"], times=999)
    with through(bucket, rule) as folder:
        folder.child("a").write_bytes(b"1")
        assert 50 < len(rule.struck) < 130  # it backs off to a try every few seconds
        assert "503 (SlowDown). Trying for 300 s" in caplog.text
        start, until = clock.now, float("inf")
        with pytest.raises(TransientError, match="SlowDown"):
            folder.child("a").write_bytes(b"2")
        assert 300 <= clock.now - start < 310
        # The clean-up after that failure does not wait as long again.
        with pytest.raises(TransientError):
            folder.delete(["a"])
        assert clock.now - start < 315


def test_a_server_that_was_never_reached_gets_less_patience(clock):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        start = clock.now
        with pytest.raises(TransientError):
            Location.parse(f"http://127.0.0.1:{deaf.getsockname()[1]}/a").exists()
    assert 30 <= clock.now - start < 40


def test_a_mistake_is_not_retried(bucket):
    rule = failing(lambda _: True, lambda request: request.refuse(403, "AccessDenied"), times=9)
    with through(bucket, rule) as folder, pytest.raises(InputError, match="AccessDenied"):
        folder.child("certificate").write_bytes(b"1")
    assert len(rule.struck) == 1


def test_an_upload_may_take_longer_than_the_wait_for_an_answer():
    size, received = 300_000, []

    def sip(listener):
        with listener.accept()[0] as connection:
            while sum(received) < size:
                received.append(len(connection.recv(size // 10)))
                time.sleep(0.1)
            connection.sendall(b'HTTP/1.1 200 OK\r\nETag: "1"\r\nContent-Length: 0\r\n\r\n')
            connection.recv(size)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=sip, args=(listener,), daemon=True).start()
        options = {"key": KEY, "secret": SECRET, "max_retries": 0}
        options["endpoint_url"] = f"http://127.0.0.1:{listener.getsockname()[1]}"
        options["client_options"] = {"read_timeout": "200ms"}
        Location.parse("s3://box/x", options).write_bytes(bytes(size))
    assert sum(received) >= size


@pytest.mark.parametrize("verb", ["GET", "PUT"])
def test_a_request_that_stalls_is_made_again(verb, bucket):
    rule = failing(lambda request: request.command == verb, lambda _: time.sleep(20))
    start = time.monotonic()
    with through(bucket, rule, client_options={"read_timeout": "300ms"}) as folder:
        folder.child("a").write_bytes(b"1")
        assert folder.child("a").read_bytes() == b"1"
    assert rule.struck
    assert time.monotonic() - start < 20


def test_an_object_that_is_gone_does_not_end_a_deletion(site):
    """Unlike S3, Google's storage answers 404."""
    deleted = []

    def rule(request):
        if request.path.endswith("gone"):
            return request.refuse(404, "NoSuchKey")
        deleted.append(request.path)
        return request.answer(204)

    names = ["gone", *map(str, range(30))]
    with proxy(site.url, rule) as server:
        options = {"endpoint_url": server.url, "bearer_token": SECRET}
        Location.parse("gs://box/d", options).delete(names)
    assert {path.rpartition("F")[2] for path in deleted} == set(names[1:])
