"""Run a job file on dask workers that SLURM starts as jobs of their own.

    python run_with_jobqueue.py JOB.toml [flags of `sandwich run`]

Needs dask-jobqueue. Set the queue, account and network interface in dask's configuration, under
``jobqueue.slurm``.
"""

import signal
import sys

from dask_jobqueue import SLURMCluster

from sandwich_dask.cli.main import main

WORKER_JOBS = 2


def run(arguments: list[str]) -> int:
    # Importing dask_jobqueue made Ctrl-C exit with 0, which would pass for success.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with SLURMCluster(cores=8, processes=1, memory="16GiB", walltime="04:00:00") as cluster:
        cluster.scale(jobs=WORKER_JOBS)
        print("Waiting for SLURM to start a worker", file=sys.stderr)
        cluster.wait_for_workers(1)
        return main(["run", *arguments, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    sys.exit(run(sys.argv[1:]))
