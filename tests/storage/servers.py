"""Servers on loopback for the tests of storage and of jobs: S3 by moto, and a faulty web server."""

import functools
import io
import logging
import os
import re
import socket
import threading
import uuid
from dataclasses import dataclass, field
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import pytest

KEY, SECRET = "dummy-access-key", "dummy-secret-value"
DROP = 0  # a fault that closes the connection with no answer


@pytest.fixture(autouse=True)
def no_real_cloud(monkeypatch, tmp_path):
    """Leave no credentials to find, and no address to reach but those that a test gives."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "GOOGLE_", "AZURE_")) or name == "DASK_SCHEDULER_ADDRESS":
            monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    # With no credentials, obstore asks these for the machine's own identity.
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        for name in ("GCE_METADATA_HOST", "GCE_METADATA_ROOT", "GCE_METADATA_IP"):
            monkeypatch.setenv(name, address)
        monkeypatch.setenv("AZURE_MSI_ENDPOINT", f"http://{address}")
        yield


@functools.cache
def _moto_endpoint():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    return f"http://127.0.0.1:{server.get_host_and_port()[1]}"


@dataclass
class Bucket:
    """``client`` is boto3's, so that it checks obstore independently."""

    name: str
    endpoint: str
    client: Any

    @property
    def options(self):
        return {"endpoint_url": self.endpoint, "key": KEY, "secret": SECRET}

    def url(self, key):
        return f"s3://{self.name}/{key}"

    def listing(self, prefix=""):
        pages = self.client.get_paginator("list_objects_v2").paginate(
            Bucket=self.name, Prefix=prefix
        )
        return [item["Key"] for page in pages for item in page.get("Contents", [])]

    def put(self, key, content):
        self.client.put_object(Bucket=self.name, Key=key, Body=content)

    def get(self, key):
        return self.client.get_object(Bucket=self.name, Key=key)["Body"].read()

    def upload(self, folder, prefix):
        for path in folder.rglob("*"):
            if path.is_file():
                self.put(f"{prefix}/{path.relative_to(folder).as_posix()}", path.read_bytes())

    def download(self, prefix, folder):
        for key in self.listing(f"{prefix}/"):
            if key.endswith("/"):
                continue
            path = folder / key.removeprefix(f"{prefix}/")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(self.get(key))
        return folder


@pytest.fixture
def bucket(no_real_cloud):
    import boto3

    endpoint, name = _moto_endpoint(), f"bucket-{uuid.uuid4().hex}"
    client = boto3.client(
        "s3",
        endpoint_url=endpoint,
        aws_access_key_id=KEY,
        aws_secret_access_key=SECRET,
        region_name="us-east-1",
    )
    client.create_bucket(Bucket=name)
    yield Bucket(name, endpoint, client)
    client.close()


@dataclass
class Site:
    """Serves ``folder``. ``faults`` maps the end of a path to its first answers' statuses."""

    folder: Path
    url: str = ""
    ranges: bool = False
    faults: dict[str, list[int]] = field(default_factory=dict)
    requests: list[tuple[str, str, Any]] = field(default_factory=list)


class _Handler(SimpleHTTPRequestHandler):
    def __init__(self, site, *args):
        self.site = site
        super().__init__(*args, directory=site.folder)

    def log_message(self, *_):
        pass

    def do_PUT(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        if not self._fails():
            self.send_response(200)
            self.send_header("ETag", '"stored"')
            self.send_header("Content-Length", "0")
            self.end_headers()

    def _fails(self):
        self.site.requests.append((self.command, self.path, self.headers))
        path = self.path.partition("?")[0]
        statuses = next((s for end, s in self.site.faults.items() if path.endswith(end)), [])
        if statuses and (status := statuses.pop(0)) is not None:
            if status != DROP:
                # Real servers, too, quote the request when they refuse it.
                self.send_error(status, explain=f"{self.path} {self.headers['Authorization']}")
            return True
        return False

    def send_head(self):
        if self._fails():
            return None
        path = Path(self.translate_path(self.path))
        asked = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        if not (self.site.ranges and asked and path.is_file()):
            return super().send_head()
        content = path.read_bytes()
        size = len(content)
        start = int(asked[1]) if asked[1] else max(0, size - int(asked[2]))
        stop = min(size, int(asked[2]) + 1) if asked[1] and asked[2] else size
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{size}")
        self.send_header("Content-Length", str(stop - start))
        self.end_headers()
        return io.BytesIO(content[start:stop])


class _Server(ThreadingHTTPServer):
    request_queue_size = 128

    def handle_error(self, *_):
        pass  # a client that wants the headers alone hangs up


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path / "site")
    site.folder.mkdir()
    with _Server(("127.0.0.1", 0), functools.partial(_Handler, site)) as server:
        site.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield site
        server.shutdown()
