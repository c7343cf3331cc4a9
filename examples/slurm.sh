#!/bin/bash
#SBATCH --nodes=2 --ntasks-per-node=1 --gpus-per-node=4 --time=04:00:00
#SBATCH --requeue --signal=TERM@120 --open-mode=append
#
# Training that outlives the time limit: sbatch examples/slurm.sh
# Two minutes before the limit SLURM sends SIGTERM, and rmm saves and exits with 143.
# `--requeue` only allows a requeue, so the script has to ask for one.
srun rmm train --stage C --out runs/cluster --resume
status=$?
if [ "$status" -eq 143 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
