"""Run a job file on dask workers that SLURM starts as jobs of their own.

    python run_with_jobqueue.py JOB.toml [flags of `sandwich run`]

Needs dask-jobqueue. Set the queue, account and network interface in dask's configuration, under
``jobqueue.slurm``. The variable WORKER_MINUTES is each worker's wall time.
"""

import os
import signal
import sys

import dask
from dask_jobqueue import SLURMCluster

from sandwich_dask.cli.main import main

WORKER_JOBS = 2
WORKER_MINUTES = int(os.environ.get("WORKER_MINUTES", "240"))
QUEUE_WAIT = "12h"  # with no worker for this long, the job ends with status 75


def run(arguments: list[str]) -> int:
    # Importing dask_jobqueue made Ctrl-C exit with 0, which would pass for success.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    dask.config.set({"sandwich.worker-wait": dask.config.get("sandwich.worker-wait", QUEUE_WAIT)})
    # Workers retire before their wall time, and not all at once, to hand their results on.
    margin = min(600, 15 * WORKER_MINUTES)
    lifetime = 60 * WORKER_MINUTES - 2 * margin
    with SLURMCluster(
        cores=8,
        processes=1,
        memory="16GiB",
        walltime=f"{WORKER_MINUTES}:00",
        worker_extra_args=["--lifetime", f"{lifetime}s", "--lifetime-stagger", f"{margin}s"],
    ) as cluster:
        # Unlike scale, adapt submits a new job for each worker that ends.
        cluster.adapt(minimum_jobs=WORKER_JOBS, maximum_jobs=WORKER_JOBS)
        return main(["run", *arguments, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    sys.exit(run(sys.argv[1:]))
