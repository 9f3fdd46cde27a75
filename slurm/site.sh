# shellcheck shell=bash disable=SC2034
# Everything that depends on your cluster. Edit this file, or a copy that BGS_MPI_SITE names.

# Empty: the cluster's default.
ACCOUNT=""
PARTITION=""
TIME_LIMIT="00:30:00"

# Ranks on each node when submit.sh is given --nodes: the physical cores over CPUS_PER_TASK.
TASKS_PER_NODE=32
# Cores, and threads, for each rank. With more of them, fewer ranks take part in each reduction.
CPUS_PER_TASK=1

# For the jobs that start ranks. Timings need nodes that nobody else is using. Where a core has two threads, Slurm
# would otherwise put two ranks on it; --hint=nomultithread does not prevent that.
SBATCH_OPTIONS=(--exclusive --threads-per-core=1)

# The modules that bgs-mpi was installed with, such as (gcc openmpi python).
MODULES=()
PYTHON="$BGS_MPI_ROOT/.venv/bin/python"

# Starts and pins the job's ranks. Use --mpi=pmi2 for MPICH, --mpi=pmix for Open MPI, and --mpi=cray_shasta on
# HPE Cray. Intel MPI takes --mpi=pmi2, and needs: export I_MPI_PMI_LIBRARY=/path/to/slurm/lib/libpmi2.so
# With MPICH's own launcher: mpiexec -n "$SLURM_NTASKS" -bind-to core "$@"
launch() {
    # Slurm 22.05 and 23.02 do not pass the job's --cpus-per-task on to srun.
    srun --mpi=pmi2 --cpus-per-task="$CPUS_PER_TASK" --cpu-bind=cores --kill-on-bad-exit=1 "$@"
}
