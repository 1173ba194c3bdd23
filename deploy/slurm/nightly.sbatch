#!/bin/bash
# The nightly job on one node, with `sandwich` on the PATH:
#
#   sbatch nightly.sbatch JOB.toml "$(date -u +%F)"
#
# The date is an argument so that a job requeued after midnight resumes the same target.
#SBATCH --job-name=sandwich
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=16G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Not TERM, which scancel sends too: a cancelled job must not requeue itself.
#SBATCH --signal=B:USR1@120

set -u
job_file=${1:?give the job file}
date=${2:?give the date, as in 2026-01-31}
retries=4
out_of_time=false

# The shell runs a trap only between commands or during `wait`, hence the background job.
sandwich run "$job_file" --date "$date" --memory-limit 14GiB &
job=$!
trap 'out_of_time=true; kill -TERM "$job"' USR1
trap 'kill -TERM "$job"' TERM

wait "$job"
status=$?
# A trapped signal ends `wait` early, while the job is still cleaning up.
while kill -0 "$job" 2>/dev/null; do
    wait "$job"
    status=$?
done

if ((status == 75)) || { $out_of_time && ((status > 128)); }; then
    if ((${SLURM_RESTART_COUNT:-0} < retries)); then
        scontrol requeue "$SLURM_JOB_ID"
    fi
fi
exit "$status"
