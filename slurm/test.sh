#!/bin/bash
# Runs ShellCheck, then submits the batch scripts to a private one-node Slurm and checks what they leave.
# It uses the site file as shipped, and so .venv with the mpich extra.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

if (($# == 0)); then
    cd "$root"
    shellcheck --external-sources slurm/*.sh slurm/*.sbatch
    THREADS_PER_CORE=2 slurm/private-cluster.sh timeout --verbose 120 "$root/slurm/test.sh" --inside-with-threads
    exec slurm/private-cluster.sh timeout --verbose 600 "$root/slurm/test.sh" --inside
fi

cd "$(dirname "$SLURM_CONF")"
mkdir work
cd work
unset BGS_MPI_SITE BGS_MPI_ALLOW_SERIAL MPI4PY_LIBMPI
bin=$root/.venv/bin

# check DESCRIPTION COMMAND [ARGUMENT ...]
check() {
    if "${@:2}"; then
        echo "ok: $1"
    else
        echo "FAILED: $1" >&2
        find . -name '*.log' -exec tail --verbose --lines=20 {} + >&2
        exit 1
    fi
}

all_jobs_succeed() {
    while [[ -n $(squeue --noheader) ]]; do sleep 0.3; done
    [[ $(squeue --noheader --states=all --format=%T | sort -u) == COMPLETED ]]
}

lines_matching() {
    [[ $(cat "${@:3}" | grep -c -- "$2") == "$1" ]]
}

is_png() {
    [[ $(head --bytes=4 "$1" | tail --bytes=3) == PNG ]]
}

ends_with_launch_error() {
    local status=0
    "$@" &>mismatch.log || status=$?
    ((status == 2)) && grep -q "the launcher does not match" mismatch.log
}

if [[ $1 == --inside-with-threads ]]; then
    # The threads are only claimed, so the evidence is Slurm's own account of the step.
    cat >cores-site.sh <<SITE
source "$root/slurm/site.sh"
eval "shipped_\$(declare -f launch)"
launch() { shipped_launch scontrol show step "\$SLURM_JOB_ID.0"; }
SITE
    BGS_MPI_SITE=$PWD/cores-site.sh "$root/slurm/submit.sh" qr --tasks 2 -- X.npy
    check "a job succeeds on cores with two threads" all_jobs_succeed
    check "its two ranks hold all four threads" lines_matching 2 ' CPUs=4 ' bgs-qr-*.log
    exit
fi

study=("$root/slurm/submit.sh" study --tasks "1,2" --out "my study" --strong-rows 20000 --weak-rows 10000)
options=(-- --rows 300 3000 --columns 16 --block-sizes 4 --repeats 3)

"${study[@]}" --dry-run "${options[@]}" >dry-run.log
check "a dry run prints six jobs" lines_matching 6 '^sbatch ' dry-run.log
check "a dry run submits and creates nothing" test -z "$(squeue --noheader --states=all)" -a ! -e "my study"

"${study[@]}" "${options[@]}"
check "the study's jobs succeed" all_jobs_succeed
for name in strong weak; do
    for ranks in 1 2; do
        check "$name scaling has four methods on $ranks rank(s)" \
            lines_matching 4 "\"ranks\": $ranks, .*\"loss\": " "my study/$name-$ranks.jsonl"
    done
    check "$name scaling is plotted" is_png "my study/$name"-*.png
done
check "the plot job waited for every case" lines_matching 24 ',ok,' "my study/merged.csv"
check "the model is plotted" is_png "my study"/model-*.png
check "the model is checked" grep -q "Error of the model" "my study/summary.md"

"$bin/python" -c 'import numpy; numpy.save("X.npy", numpy.random.default_rng(0).random((500, 12)))'
"$root/slurm/submit.sh" qr --tasks 2 --out srun -- X.npy --json --r R.npy
cat >mpiexec-site.sh <<SITE
source "$root/slurm/site.sh"
TASKS_PER_NODE=2
launch() { "$bin/mpiexec" -n "\$SLURM_NTASKS" -bind-to core "\$@"; }
SITE
BGS_MPI_SITE=$PWD/mpiexec-site.sh "$root/slurm/submit.sh" qr --nodes 1 --out mpiexec -- X.npy --json
cat >pinning.sh <<'JOB'
#!/bin/bash
source "$BGS_MPI_ROOT/slurm/job.sh"
launch bash -c 'echo "$(grep Cpus_allowed_list /proc/self/status) threads $OPENBLAS_NUM_THREADS"'
JOB
BGS_MPI_ROOT=$root sbatch --quiet --ntasks=2 --output=pinning.log pinning.sh
cat >threads.sh <<'JOB'
#!/bin/bash
source "$BGS_MPI_ROOT/slurm/job.sh"
launch "$BGS_MPI_ROOT/.venv/bin/bgs-mpi" info --json
JOB
printf 'source "%s"\nCPUS_PER_TASK=2\n' "$root/slurm/site.sh" >threads-site.sh
BGS_MPI_ROOT=$root BGS_MPI_SITE=$PWD/threads-site.sh sbatch --quiet --cpus-per-task=2 --output=threads.log threads.sh
check "the single jobs succeed" all_jobs_succeed
check "a factorization runs on two ranks under srun" grep -q '"ranks": 2' srun/bgs-qr-*.log
check "it saves R" test -s R.npy
check "a factorization runs on two ranks under mpiexec" grep -q '"ranks": 2' mpiexec/bgs-qr-*.log
check "each rank has a core of its own, and one thread" lines_matching 2 ':\s*[0-9]* threads 1$' <(sort -u pinning.log)
check "a rank with two cores gives the kernels two threads" grep -q '"kernel_threads": 2' threads.log

check "the shell of srun --pty runs commands alone" \
    script --quiet --return --command "srun --mpi=none -n 2 --pty bash -c '((SLURM_PROCID)) || $bin/bgs-mpi info'" pty.log
check "srun --mpi=none is refused" ends_with_launch_error srun --mpi=none -n 2 "$bin/bgs-mpi" qr X.npy
srun --mpi=none -n 2 "$bin/python" -c 'import bgs_mpi, numpy; bgs_mpi.qr(numpy.eye(3))' &>library.log || true
check "in the library, that is a LaunchError on both ranks" lines_matching 2 'errors.LaunchError' library.log
