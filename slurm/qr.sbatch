#!/bin/bash
#SBATCH --job-name=bgs-qr
# One factorization. Takes the arguments of "bgs-mpi qr".
set -euo pipefail
# shellcheck source=slurm/job.sh
source "${BGS_MPI_ROOT:?submit this job with slurm/submit.sh}/slurm/job.sh"

# Not "python -m", which in a checkout would find the uncompiled sources first.
launch "$(dirname "$PYTHON")/bgs-mpi" qr "$@"
