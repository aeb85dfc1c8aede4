#!/bin/bash
# Submit with: sbatch slurm.sh param.txt
# Submit it again, or with --dependency=afterany:JOB, and the chain goes on where it stopped.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=4
#SBATCH --time=24:00:00

# Load the cluster's MPI module and activate the Python environment here.

# --walltime is a little under --time, which leaves room for the job's own start.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    c3sample run "$1" --threads "$SLURM_CPUS_PER_TASK" --walltime 23:50:00
