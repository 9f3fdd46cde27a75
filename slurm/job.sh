# shellcheck shell=bash
# The start of every batch script: the site's settings, its modules, and thread counts.

# shellcheck source=slurm/site.sh
source "${BGS_MPI_SITE:-$BGS_MPI_ROOT/slurm/site.sh}"

if [[ -n ${MODULES[*]:-} ]]; then
    # Module systems read variables that are not set.
    set +u
    module load "${MODULES[@]}"
    set -u
fi

export OMP_NUM_THREADS=$CPUS_PER_TASK OPENBLAS_NUM_THREADS=$CPUS_PER_TASK
export MKL_NUM_THREADS=$CPUS_PER_TASK BLIS_NUM_THREADS=$CPUS_PER_TASK
