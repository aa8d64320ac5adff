#!/bin/bash
# Submit with: sbatch slurm.sh job.con
#SBATCH --job-name=aem
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --mem=4G
#SBATCH --time=00:30:00
#SBATCH --requeue

# Load the MPI that mpi4py is to use, and the environment that holds aem[mpi]. For example:
#   module load openmpi
#   source ~/aem-env/bin/activate

# A job that runs out of time or is requeued resumes from its checkpoint.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" aem invert "$1" --threads "$SLURM_CPUS_PER_TASK"
