#!/bin/bash
# An mpiexec for the test hosts. Outside hosts.sh, it makes hosts for this one job.
set -euo pipefail
here=$(dirname "$(realpath "${BASH_SOURCE[0]}")")

usage() {
    cat <<'TEXT'
usage: tests/hosts/launch.sh [OPTION ...] COMMAND [ARGUMENT ...]

  --ranks LIST             the ranks on each host, such as 2,1,1 (1,1)
  --mpiexec PROGRAM        the launcher of Open MPI or of MPICH (mpiexec)
  --pin                    give each rank a core of its own
  --env [HOST:]NAME=VALUE  set a variable for the ranks, or for those of one host, such as host2

Hosts talk over TCP. Ranks inherit the environment; --env keeps a variable such as LD_PRELOAD from the launcher.
TEXT
}

fail() {
    echo "launch.sh: $1 (see --help)" >&2
    exit 2
}

arguments=("$@") layout=1,1 mpiexec=mpiexec pin=false settings=()
while [[ ${1:-} == -* ]]; do
    case $1 in
        --ranks) layout=${2:-} && shift ;;
        --mpiexec) mpiexec=${2:-} && shift ;;
        --env) settings+=("${2:-}") && shift ;;
        --pin) pin=true ;;
        -h | --help) usage && exit ;;
        --) shift && break ;;
        *) fail "unknown option '$1'" ;;
    esac
    shift || fail "an option lacks its value"
done
(($#)) || fail "give a command"
[[ $layout =~ ^[1-9][0-9]*(,[1-9][0-9]*)*$ ]] || fail "'$layout' is not a list of counts"
command -v "$mpiexec" >/dev/null || fail "there is no program $mpiexec"
IFS=, read -ra counts <<<"$layout"
if [[ -z ${BGS_MPI_HOSTS:-} ]]; then
    exec "$here/hosts.sh" "${#counts[@]}" "$here/launch.sh" "${arguments[@]}"
fi
((${#counts[@]} <= BGS_MPI_HOSTS)) || fail "there are only $BGS_MPI_HOSTS hosts"

cores=()
for range in $(taskset --cpu-list --pid $$ | sed 's/.*: //; s/,/ /g'); do
    mapfile -t -O "${#cores[@]}" cores < <(seq "${range%-*}" "${range#*-}")
done

# Every rank is a program of its own to the launcher, so that it can have its own core and variables.
slots="" programs=() rank=0
for index in "${!counts[@]}"; do
    host=host$((index + 1)) variables=()
    slots+=${slots:+,}$host:${counts[index]}
    for setting in "${settings[@]}"; do
        if [[ ${setting%%=*} != *:* || $setting == "$host":* ]]; then variables+=("${setting#"$host":}"); fi
    done
    for ((local_rank = 0; local_rank < counts[index]; local_rank++, rank++)); do
        programs+=(: -n 1)
        if $pin; then
            ((rank < ${#cores[@]})) || fail "--pin needs a core for each rank, and there are ${#cores[@]}"
            programs+=(taskset --cpu-list "${cores[rank]}")
        fi
        programs+=(env "${variables[@]}" "$@")
    done
done

if [[ $("$mpiexec" --version) == *HYDRA* ]]; then
    exec "$mpiexec" -launcher rsh -launcher-exec "$here/on.sh" -hosts "$slots" "${programs[@]:1}"
fi
# The mpi4py wheel would otherwise prefer an MPICH that is installed beside it.
export MPI4PY_LIBMPI=${MPI4PY_LIBMPI:-libmpi.so.40}
hostfile=$(mktemp)
sed 's/:/ slots=/g; s/,/\n/g' <<<"$slots" >"$hostfile"
# Open MPI splits the agent's path at spaces. Its daemons can crash as they share the machine's topology (rtc).
PATH=$PATH:$here exec "$mpiexec" --allow-run-as-root --default-hostfile "$hostfile" --map-by slot --bind-to none \
    --mca plm_rsh_agent on.sh --mca plm_rsh_no_tree_spawn 1 --mca rtc ^hwloc \
    --mca pml ob1 --mca btl tcp,self --mca btl_tcp_if_include eth0 "${programs[@]:1}"
