"""Seeded faults against jobs of every method: python -m tests.faults.campaign --help

A seed fixes the jobs, the faults and the step at which each strikes. Which request is that step
still depends on the threads.
"""

import argparse
import itertools
import json
import random
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import zarr

from tests.faults import network
from tests.faults.stage import Stage
from tests.faults.trial import PASSING, Fault, Setup, Trial
from tests.storage.servers import Bucket

# Detail along so long an axis takes the spline down the local path.
SMALL, LONG = (24, 24, 16), (2100, 6, 4)
# The flags, the shape, the share of missing cells, and the path that the report must name.
METHODS = {
    "spline": ([], SMALL, 0, "global"),
    "spline, local": ([], LONG, 0, "local"),
    "spline, holes": (["--knots", "4", "--lam", "1"], SMALL, 0.1, "global"),
    "spline, local, holes": ([], LONG, 0.01, "local"),
    "gaussian": (["--method", "gaussian"], SMALL, 0, None),
    "adaptive": (["--method", "adaptive"], SMALL, 0, None),
}
_ANYWHERE = ["SIGKILL", "SIGTERM", "source vanishes", "chunks vanish"]
KINDS = {
    "disk": _ANYWHERE,
    "bucket": [*_ANYWHERE, *PASSING],
    "cluster": [*_ANYWHERE, *PASSING, *["worker lost"] * 3, "all workers lost", "scheduler lost"],
}
FAULTS_A_JOB = {"disk": 4, "bucket": 9, "cluster": 9}


class Case:
    """A method with its source, and the result of a run that nothing disturbed."""

    def __init__(self, stage, name):
        self.flags, shape, missing, path = METHODS[name]
        folder = stage.folder / f"case-{list(METHODS).index(name)}"
        self.source, self.key = folder / "in.zarr", f"{folder.name}-in.zarr"
        random = np.random.default_rng(0)
        z, y, x = np.indices(shape)
        values = 5 + np.sin(z / 1.2) * np.cos(y / 4) + x / 16 + random.normal(0, 0.2, shape)
        values[random.random(shape) < missing] = np.nan
        chunks = (shape[0] // 3, shape[1] // 2, shape[2])
        values[: chunks[0], : chunks[1]] = 0  # a chunk that is never written
        zarr.create_array(self.source, data=values, chunks=chunks)
        stage.bucket.upload(self.source, self.key)

        arguments = ["smooth", str(self.source), str(folder / "out.zarr"), *self.flags]
        job = stage.start("job", "job", arguments, folder / "log", None)
        job.join()
        assert job.exitcode == 0, (folder / "log").read_text()
        result = zarr.open_array(folder / "out.zarr", mode="r")
        assert path is None or path == json.loads(result.attrs["sandwich_job"])["fits"][""]["path"]
        self.expected, self.expected_chunks = result[:], result.nchunks_initialized


def draw(seed, where, apart):
    chance = random.Random(seed)
    kinds = KINDS[where] + ["link drops"] * (apart and where != "disk")
    faults = []
    for kind in chance.choices(kinds, k=FAULTS_A_JOB[where]):
        # Short gaps strike a job's start, and long ones its publishing.
        gap = chance.randrange(1, chance.choice([10, 40, 90] if kind[:3] == "SIG" else [10, 25]))
        faults.append(Fault(kind, gap, chance.choice([1, 3, 99] if "vanish" in kind else [1, 3])))
    return Setup(where, chance.random() < 0.5, tuple(faults))


def run(stage, seed, *, faults, seconds, first=0):
    """Run rounds of all methods until that many faults have struck. A wrong outcome raises."""
    cases, counts = {}, {name: Counter() for name in ("faults", "by method", "where", "statuses")}
    deadline, apart = time.monotonic() + seconds, stage.hosts["job"] is not None
    for number in itertools.count(first):
        rounds, turn = divmod(number, len(METHODS))
        method, where = list(METHODS)[turn], list(KINDS)[(rounds + turn) % len(KINDS)]
        if counts["faults"].total() >= faults and not turn:
            return counts | {"jobs": number - first}
        assert time.monotonic() < deadline, f"Out of time after {counts}"
        if method not in cases:
            cases[method] = Case(stage, method)
        setup = draw(f"{seed} {number}", where, apart)
        trial = Trial(stage, f"job-{number}", cases[method], setup)
        try:
            trial.run()
        except AssertionError as error:
            error.add_note(f"Repeat it with --seed {seed} --first {number}: {method}, {setup}")
            raise
        counts["faults"] += trial.struck
        counts["statuses"] += trial.statuses
        counts["by method"][method] += trial.struck.total()
        counts["where"][where] += trial.struck.total()


def main():
    parser = argparse.ArgumentParser(description="Run a fault campaign against MinIO, as root.")
    parser.add_argument("minio", help="the path of the server's program")
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="the number of the job to begin at")
    given = parser.parse_args()
    network.isolate()
    with (
        tempfile.TemporaryDirectory(prefix="faults-") as folder,
        network.minio(given.minio, Path(folder)) as endpoint,
    ):
        bucket = Bucket("faults", endpoint, network.s3_client(endpoint))
        bucket.client.create_bucket(Bucket=bucket.name)
        with Stage(bucket, Path(folder), apart=True) as stage:
            seconds = 120 + 10 * given.faults
            counts = run(stage, given.seed, faults=given.faults, seconds=seconds, first=given.first)
    print(json.dumps(counts, indent=2))
    print(f"{counts['faults'].total()} faults, and no wrong result, untrue status or hang.")


if __name__ == "__main__":
    main()
