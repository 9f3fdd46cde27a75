#!/bin/bash
#SBATCH --job-name=bgs-calibration
# The runs that the cost model is fitted to. Takes the options of "benchmarks/scaling run".
set -euo pipefail
# shellcheck source=slurm/job.sh
source "${BGS_MPI_ROOT:?submit this job with slurm/submit.sh}/slurm/job.sh"

launch "$PYTHON" "$BGS_MPI_ROOT/benchmarks/scaling" run calibration "$@"
