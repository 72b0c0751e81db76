#!/bin/bash
# Many scans, as a job array. Each task takes its share of them, and brings the report on all up to date.
#
#   sbatch --array=0-7 --cpus-per-task=8 batch.sbatch scans/* --calibration scanner.h5 -o volumes
#
# Submit it with cbct-mbir on the PATH. The arguments are those of `cbct-mbir batch`. A task that is stopped
# saves its solve, and goes on from there when it is requeued or submitted again.
#SBATCH --job-name=cbct-batch --array=0-3 --ntasks=1 --time=8:00:00
#SBATCH --requeue --open-mode=append --signal=B:TERM@120

index=$(((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN) / SLURM_ARRAY_TASK_STEP))
exec cbct-mbir batch --shard "$index" "$SLURM_ARRAY_TASK_COUNT" "$@"
