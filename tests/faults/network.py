"""Hosts as network namespaces on one bridge, with no route beyond it. This needs root on Linux.

The namespaces have no names, so they end with the process that made them, however it ends.
"""

import ctypes
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import boto3
from botocore.config import Config

from tests.storage.servers import KEY, SECRET

_NETWORK, _MOUNTS = 0x40000000, 0x20000  # CLONE_NEWNET and CLONE_NEWNS
STORE = "10.77.0.2"


def _call(name, *arguments):
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*arguments):
        raise OSError(ctypes.get_errno(), f"{name} failed. Namespaces need root on Linux.")


def _ip(*commands):
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


def enter(namespace):
    """Move this thread, and the threads and processes that it starts, to that host."""
    with open(namespace) as handle:
        _call("setns", handle.fileno(), _NETWORK)


def own_disk(folder):
    """Give this process an empty ``folder`` that no other sees."""
    _call("unshare", _MOUNTS)
    recursive_private = 0x4000 | 0x40000
    _call("mount", b"none", b"/", None, ctypes.c_ulong(recursive_private), None)
    _call("mount", b"tmpfs", os.fsencode(folder), b"tmpfs", ctypes.c_ulong(0), None)


def isolate():
    """Make this thread the bridge's own host, 10.77.0.1. Call it before starting any other."""
    _call("unshare", _NETWORK)
    _ip("link set lo up", "link add name hub type bridge", "address add 10.77.0.1/24 dev hub")
    _ip("link set hub up")


class Host:
    """One more host on the bridge that `isolate` made."""

    def __init__(self, number):
        self.address, self._link = f"10.77.0.{number}", f"host{number}"

        def make():
            _call("unshare", _NETWORK)
            return os.open("/proc/thread-self/ns/net", os.O_RDONLY)

        with ThreadPoolExecutor(1) as pool:
            self.namespace = f"/proc/{os.getpid()}/fd/{pool.submit(make).result()}"
        _ip(f"link add name {self._link} type veth peer name eth0 netns {self.namespace}")
        _ip(f"link set {self._link} master hub up")
        self.run(
            _ip, "link set lo up", f"address add {self.address}/24 dev eth0", "link set eth0 up"
        )

    def run(self, function, *arguments, **options):
        with ThreadPoolExecutor(1, initializer=enter, initargs=[self.namespace]) as pool:
            return pool.submit(function, *arguments, **options).result()

    def connect(self, connected):
        self.run(_ip, f"link set eth0 {'up' if connected else 'down'}")


def s3_client(endpoint):
    keys = {"aws_access_key_id": KEY, "aws_secret_access_key": SECRET}
    config = Config(retries={"total_max_attempts": 1})
    return boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1", config=config, **keys)


@contextmanager
def minio(program, folder):
    """The address of a real S3 server on a host of its own."""
    environment = {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "HOME": str(folder)}
    environment |= {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off"}
    command = [program, "server", "--quiet", "--address", f"{STORE}:9000", folder / "objects"]
    endpoint = f"http://{STORE}:9000"
    with Host(2).run(subprocess.Popen, command, env=environment) as server:
        try:
            client = s3_client(endpoint)
            until(lambda: client.list_buckets(), 60, "MinIO to start")
            yield endpoint
        finally:
            server.kill()


def until(condition, seconds, what):
    """What ``condition`` gives once that is true. An error in it counts as not yet."""
    deadline, failure = time.monotonic() + seconds, None
    while time.monotonic() < deadline:
        try:
            if found := condition():
                return found
        except Exception as error:
            failure = error
        time.sleep(0.05 if seconds < 100 else 1)
    raise TimeoutError(f"Waited {seconds} s for {what}.") from failure
