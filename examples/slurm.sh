#!/bin/bash
# Submit with: sbatch slurm.sh job.con
#SBATCH --job-name=aem
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --mem=4G
#SBATCH --time=00:30:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append

# Load the MPI that mpi4py is to use, and the environment that holds aem[mpi]. For example:
#   module load openmpi
#   source ~/aem-env/bin/activate

# Slurm requeues a job whose node fails, but not one that runs out of time. So two minutes before
# the limit it signals this script, which asks to be requeued. Each start resumes the run.
trap 'scontrol requeue "$SLURM_JOB_ID"' USR1

# The shell acts on a signal only while it waits, so the run goes in the background.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" aem invert "$1" --threads "$SLURM_CPUS_PER_TASK" &
wait $!
