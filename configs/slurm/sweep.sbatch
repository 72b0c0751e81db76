#!/bin/bash
# A sweep of noise against resolution, as a job array. An array of one task gathers the points, and solves any
# that are missing.
#
#   sweep=(sweep.sbatch scan.h5 --center-mm 0 0 4 --radius-mm 3 -o sweep.h5)
#   array=$(sbatch --parsable --array=0-7 --cpus-per-task=8 "${sweep[@]}")
#   sbatch --array=0 --dependency=afterany:$array --cpus-per-task=8 "${sweep[@]}"
#
# Submit it with cbct-mbir on the PATH. The arguments are those of `cbct-mbir evaluate tradeoff`. Finished points
# are kept, so a task that is stopped loses only those that it was solving.
#SBATCH --job-name=cbct-sweep --array=0-3 --ntasks=1 --time=4:00:00
#SBATCH --requeue --open-mode=append

shard=()
if ((SLURM_ARRAY_TASK_COUNT > 1)); then
  shard=(--shard $(((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN) / SLURM_ARRAY_TASK_STEP)) "$SLURM_ARRAY_TASK_COUNT")
fi
exec cbct-mbir evaluate tradeoff "$@" "${shard[@]}"
