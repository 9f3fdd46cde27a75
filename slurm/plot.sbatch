#!/bin/bash
#SBATCH --job-name=bgs-plot
# Merges and plots a study. Takes the arguments of "benchmarks/scaling report".
set -euo pipefail
# shellcheck source=slurm/job.sh
source "${BGS_MPI_ROOT:?submit this job with slurm/submit.sh}/slurm/job.sh"

"$PYTHON" "$BGS_MPI_ROOT/benchmarks/scaling" report "$@"
