"""One job under faults: it is run until it succeeds, and each attempt's outcome is judged."""

import os
import re
import shutil
import signal
import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import zarr

from sandwich_dask.cli.status import ExitStatus
from tests.faults.proxy import Request
from tests.faults.stage import WORKERS
from tests.storage.servers import SECRET

SECONDS = 120  # an attempt that takes longer has hung
OLD = np.full((9, 5), 7.0)  # what an overwrite replaces

PASSING = {
    "reset": Request.reset,
    "lost answer": Request.lose_answer,
    "cut answer": Request.cut_answer,
    "throttling": lambda request: request.refuse(503, "SlowDown"),
    "server error": lambda request: request.refuse(500, "InternalError"),
    "request timeout": lambda request: request.refuse(400, "RequestTimeout"),
    "latency": lambda request: (time.sleep(0.3), request.relay()),
}
# The exit statuses that each other fault may cause.
ENDING = {
    "SIGKILL": {-signal.SIGKILL},
    "SIGTERM": {ExitStatus.TERMINATED, -signal.SIGTERM},
    "source vanishes": {ExitStatus.RETRY},
    "chunks vanish": {ExitStatus.RETRY},
    "worker lost": set(),
    "all workers lost": {ExitStatus.RETRY},
    "scheduler lost": {ExitStatus.RETRY},
    "link drops": set(),
}
_ABSENT_AT_START = re.compile("does not exist|no Zarr store")
_NOISE = re.compile(f"Traceback|Task was destroyed|never retrieved|panicked|{SECRET}")


@dataclass(frozen=True)
class Fault:
    kind: str
    after: int  # steps since the last fault; a step is a request, or the use of a file
    lasts: int  # steps


@dataclass(frozen=True)
class Setup:
    where: str  # "disk" and "bucket" run on threads, and "cluster" uses the bucket too
    overwrite: bool
    faults: tuple[Fault, ...]


class Trial:
    def __init__(self, stage, name, case, setup):
        self.stage, self.name, self.case, self.setup = stage, name, case, setup
        self.folder = stage.folder / name
        self.struck, self.statuses = Counter(), Counter()
        self._waiting, self._turn = list(setup.faults), threading.Lock()
        self._current, self._steps, self._undo, self._job = None, 0, lambda: None, None
        self._on_disk = setup.where == "disk"

    def run(self):
        self.folder.mkdir()
        if self.setup.overwrite:
            zarr.create_array(self.folder / "out.zarr", data=OLD, chunks=(5, 5))
        if self._on_disk:
            shutil.copytree(self.case.source, self.folder / "in.zarr")
        else:
            self.stage.bucket.upload(self.folder, self.name)
        self.stage.rule = self._on_request
        for _ in range(len(self.setup.faults) + 1):
            if self._attempt() == ExitStatus.DONE:
                shutil.rmtree(self.folder)
                return
        raise AssertionError("The job failed more often than it met a fault.")

    def _attempt(self):
        stage, log = self.stage, self.folder / "log"
        log.write_text("")
        if self._on_disk:
            paths = [str(self.folder / name) for name in ("in.zarr", "out.zarr")]
        else:
            paths = [stage.bucket.url(key) for key in (self.case.key, f"{self.name}/out.zarr")]
        arguments = ["smooth", *paths, "-q", *self.case.flags]
        arguments += ["--overwrite"] * self.setup.overwrite
        if self.setup.where == "cluster":
            arguments += ["--scheduler", stage.cluster()]
        here, there = stage.context.Pipe() if self._on_disk else (None, None)
        self._met, deadline = [], time.monotonic() + SECONDS
        with self._turn:
            job = self._job = stage.start("job", "job", arguments, log, there)
        try:
            if there:
                there.close()
                with suppress(EOFError, OSError):
                    while here.poll(max(0, deadline - time.monotonic())):
                        self._step(here.recv())
                        here.send(None)
            job.join(max(0, deadline - time.monotonic()))
            if job.exitcode is None:
                os.kill(job.pid, signal.SIGABRT)  # so that it logs where its threads are
                job.join(10)
                raise AssertionError(f"The job hung after {self._met}: {log.read_text()}")
        finally:
            with self._turn:
                job.kill()
                self._job = None
                self._end_fault()
        self.statuses[job.exitcode] += 1
        self._judge(job.exitcode, log.read_text())
        return job.exitcode

    def _on_request(self, request):
        kind, source = self._step(request.path), self.case.key
        if kind in PASSING:
            return PASSING[kind](request)
        if kind == "source vanishes" and request.is_listing and source in request.path:
            return request.answer(200, b"<ListBucketResult></ListBucketResult>")
        hidden = {"source vanishes": f"/{source}", "chunks vanish": f"/{source}/c/"}.get(kind)
        if hidden and hidden in request.path:
            return request.refuse(404, "NoSuchKey")
        return request.relay()

    def _step(self, path):
        """Count a step, begin or end a fault if it is due, and give the kind that holds."""
        with self._turn:
            self._steps += 1
            if self._current and self._steps >= self._current.lasts:
                self._end_fault()
            if self._job and self._waiting and not self._current:
                fault = self._waiting[0]
                # Chunks that are away from the start cannot be told from ones never written.
                about = {"source vanishes": "in.zarr", "chunks vanish": "in.zarr/c/"}
                is_due = about.get(fault.kind, "") in path and self._steps >= fault.after
                if is_due and (fault.kind != "chunks vanish" or re.search(r"/c(/\d+){3}$", path)):
                    self._current, self._steps = self._waiting.pop(0), 0
                    self._met.append(fault.kind)
                    self._begin(fault)
                    self.struck[fault.kind] += 1
            return self._current and self._current.kind

    def _begin(self, fault):
        stage = self.stage
        if fault.kind.startswith("SIG"):
            with suppress(ProcessLookupError):
                os.kill(self._job.pid, signal.Signals[fault.kind])
        elif "vanish" in fault.kind and self._on_disk:
            part = self.folder / ("in.zarr" if fault.kind == "source vanishes" else "in.zarr/c")
            part.rename(self.folder / "away")
            self._undo = lambda: (self.folder / "away").rename(part)
        elif fault.kind == "worker lost":
            stage.kill_workers([fault.after % WORKERS])
            if "scheduler lost" not in self._met:
                stage.cluster()
        elif fault.kind == "all workers lost":
            stage.kill_workers()
        elif fault.kind == "scheduler lost":
            stage.kill_cluster()
        elif fault.kind == "link drops":
            is_alone = self.setup.where == "bucket"
            hosts = [stage.hosts["job"]] if is_alone else list(stage.hosts.values())
            host = hosts[fault.after % len(hosts)]
            host.connect(False)
            # A cluster that is cut off for long is one whose workers are lost.
            seconds = 20 if is_alone and fault.after % 8 == 0 else 0.3
            threading.Timer(seconds, host.connect, [True]).start()

    def _end_fault(self):
        self._undo()
        if self._current:
            self._current, self._steps, self._undo = None, 0, lambda: None

    def _judge(self, status, output):
        told = f"status {status} after {self._met}: {output}"
        allowed = {ExitStatus.DONE}.union(*(ENDING.get(kind, ()) for kind in self._met))
        if "source vanishes" in self._met and _ABSENT_AT_START.search(output):
            allowed.add(ExitStatus.MISTAKE)
        assert status in allowed, f"An untrue {told}"
        assert not _NOISE.search(output), f"Noise or a secret with {told}"

        result, staged = self._target()
        if result is None:
            assert status != ExitStatus.DONE, f"No target with {told}"
            # Only the copying of a whole new result in a bucket may cost the old one.
            is_copying = not self._on_disk and staged == self.case.expected_chunks
            assert not self.setup.overwrite or is_copying, f"The old result is lost with {told}"
        elif status == ExitStatus.DONE or not np.array_equal(result, OLD):
            np.testing.assert_allclose(result, self.case.expected, atol=1e-5, err_msg=told)

    def _target(self):
        """The values that a reader finds, if any, and how many chunks are staged."""
        path, bucket, staged = self.folder / "out.zarr", self.stage.bucket, 0
        if not self._on_disk:
            shutil.rmtree(path, ignore_errors=True)
            keys = bucket.listing(prefix := f"{self.name}/out.zarr/")
            staged = sum("/staging-" in key and "/c/" in key for key in keys)
            if f"{prefix}zarr.json" not in keys:
                return None, staged
            for key in (key for key in keys if "/.sandwich/" not in key):
                (file := path / key.removeprefix(prefix)).parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes(bucket.get(key))
        return zarr.open_array(path, mode="r")[:] if path.exists() else None, staged
