#!/bin/bash
# Runs ShellCheck, then submits the batch scripts to a private two-node Slurm and checks what they leave.
# It uses the site file as shipped, but for the tasks on a node, and so .venv with the mpich extra.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

if (($# == 0)); then
    cd "$root"
    shellcheck --external-sources slurm/*.sh slurm/*.sbatch tests/hosts/*.sh
    THREADS_PER_CORE=2 MPI_DEFAULT=pmi2 slurm/private-cluster.sh timeout --verbose 240 "$root/slurm/test.sh" --other-site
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

# factorized_on RANKS FOLDER
factorized_on() {
    grep -q "\"ranks\": $1" "$2"/bgs-qr-*.log && "$bin/python" - "$2" <<'PYTHON'
import sys, numpy as np
X, Q, R = (np.load(name) for name in ("X.npy", f"{sys.argv[1]}/Q.npy", f"{sys.argv[1]}/R.npy"))
assert abs(Q @ R - X).max() < 1e-13 and abs(Q.T @ Q - np.eye(12)).max() < 1e-14
PYTHON
}

is_png() {
    [[ $(head --bytes=4 "$1" | tail --bytes=3) == PNG ]]
}

ends_with_launch_error() {
    local status=0
    "$@" &>mismatch.log || status=$?
    ((status == 2)) && grep -q "the launcher does not match" mismatch.log
}

shell_runs_alone() {
    script --quiet --return --command "srun $* -n 2 --pty bash -c '((SLURM_PROCID)) || $bin/bgs-mpi info --json'" pty.log \
        </dev/null >/dev/null && grep -q '"ranks": 1' pty.log
}

if [[ $1 == --other-site ]]; then
    check "where pmi2 is the default, srun --pty --mpi=none runs commands alone" shell_runs_alone --mpi=none
    check "and so does BGS_MPI_ALLOW_SERIAL" shell_runs_alone --export=ALL,BGS_MPI_ALLOW_SERIAL=1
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

printf 'source "%s"\nTASKS_PER_NODE=2\n' "$root/slurm/site.sh" >site.sh
export BGS_MPI_SITE=$PWD/site.sh
study=("$root/slurm/submit.sh" study --nodes 1..2 --out "my study" --strong-rows 20000 --weak-rows 5000)
options=(-- --rows 300 3000 --columns 16 --block-sizes 4 --repeats 3)

"${study[@]}" --dry-run "${options[@]}" >dry-run.log
check "a dry run prints six jobs" lines_matching 6 '^sbatch ' dry-run.log
check "a dry run submits and creates nothing" test -z "$(squeue --noheader --states=all)" -a ! -e "my study"

"${study[@]}" "${options[@]}"
check "the study's jobs succeed" all_jobs_succeed
check "three of them ran on both nodes" lines_matching 3 '^host.1-2.$' <(squeue --noheader --states=all --format=%N)
for name in strong weak; do
    for ranks in 2 4; do
        check "$name scaling has four methods on $ranks ranks" \
            lines_matching 4 "\"ranks\": $ranks, .*\"loss\": " "my study/$name-$ranks.jsonl"
    done
    check "$name scaling is plotted" is_png "my study/$name"-*.png
done
check "the plot job waited for every case" lines_matching 24 ',ok,' "my study/merged.csv"
check "the model is plotted" is_png "my study"/model-*.png
check "the model is checked" grep -q "Error of the model" "my study/summary.md"

"$bin/python" -c 'import numpy; numpy.save("X.npy", numpy.random.default_rng(0).random((500, 12)))'
"$root/slurm/submit.sh" qr --nodes 2 --out srun -- X.npy --json --q srun/Q.npy --r srun/R.npy
"$root/slurm/submit.sh" qr --tasks 3 --out uneven -- X.npy --json --q uneven/Q.npy --r uneven/R.npy
cat >mpiexec-site.sh <<SITE
source "$PWD/site.sh"
launch() { "$bin/mpiexec" -n "\$SLURM_NTASKS" -bind-to core "\$@"; }
SITE
BGS_MPI_SITE=$PWD/mpiexec-site.sh \
    "$root/slurm/submit.sh" qr --nodes 2 --out mpiexec -- X.npy --json --q mpiexec/Q.npy --r mpiexec/R.npy
cat >pinning.sh <<'JOB'
#!/bin/bash
source "$BGS_MPI_ROOT/slurm/job.sh"
launch bash -c 'echo "$(grep Cpus_allowed_list /proc/self/status) threads $OPENBLAS_NUM_THREADS"'
JOB
BGS_MPI_ROOT=$root sbatch --quiet --nodes=1 --ntasks=2 --output=pinning.log pinning.sh
cat >threads.sh <<'JOB'
#!/bin/bash
source "$BGS_MPI_ROOT/slurm/job.sh"
launch "$BGS_MPI_ROOT/.venv/bin/bgs-mpi" info --json
JOB
printf 'source "%s"\nCPUS_PER_TASK=2\n' "$root/slurm/site.sh" >threads-site.sh
BGS_MPI_ROOT=$root BGS_MPI_SITE=$PWD/threads-site.sh sbatch --quiet --cpus-per-task=2 --output=threads.log threads.sh
check "the single jobs succeed" all_jobs_succeed
check "a factorization runs across nodes under srun" factorized_on 4 srun
check "a factorization runs across nodes under mpiexec" factorized_on 4 mpiexec
check "a factorization runs on two ranks of one node and one of the other" factorized_on 3 uneven
check "each rank has a core of its own, and one thread" lines_matching 2 ':\s*[0-9]* threads 1$' <(sort -u pinning.log)
check "a rank with two cores gives the kernels two threads" grep -q '"kernel_threads": 2' threads.log

printf 'host%s\n' 1 1 1 1 1 1 1 1 2 >layout
SLURM_HOSTFILE=layout BGS_MPI_ALLOW_SERIAL=1 srun --nodes=2 --ntasks=9 --overcommit --distribution=arbitrary "$bin/python" -c \
    'import socket, bgs_mpi.comm.launch as launch; print(socket.gethostname(), launch.ranks_on_node())' >layout.log
check "of tasks laid out 8 + 1, eight count 8 on their node" lines_matching 8 '^host1 8$' layout.log
check "and one counts 1" lines_matching 1 '^host2 1$' layout.log

check "the shell of srun --pty runs commands alone" shell_runs_alone
check "srun --mpi=none is refused" ends_with_launch_error srun --mpi=none -n 2 "$bin/bgs-mpi" qr X.npy
srun --mpi=none -n 2 "$bin/python" -c 'import bgs_mpi, numpy; bgs_mpi.qr(numpy.eye(3))' &>library.log || true
check "in the library, that is a LaunchError on both ranks" lines_matching 2 'errors.LaunchError' library.log
