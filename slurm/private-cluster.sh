#!/bin/bash
# usage: slurm/private-cluster.sh COMMAND [ARGUMENT ...]
# Runs the command beside a private one-node Slurm with two cores, which claim THREADS_PER_CORE threads each.
#
# Everything runs in namespaces of its own. Their network has only loopback, which matters because srun listens on
# every address whatever slurm.conf says; and when the command ends, the kernel ends every process left in them.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

if [[ ${1:-} != --inside ]]; then
    for program in munged mungekey slurmctld slurmd sbatch unshare ip; do
        if ! command -v "$program" >/dev/null; then
            echo "$program is missing. On Debian: apt-get install slurmctld slurmd slurm-client munge iproute2" >&2
            exit 2
        fi
    done
    state=$(mktemp -d /tmp/bgs-slurm.XXXXXX)
    trap 'rm -rf "$state"' EXIT
    user=()
    if ((EUID != 0)); then user=(--map-current-user --keep-caps); fi
    unshare "${user[@]}" --net --uts --ipc --pid --mount-proc --kill-child "$0" --inside "$state" "$@" &
    # The first process of a namespace ignores signals that it has no handler for.
    trap 'kill -KILL $!; exit 130' INT TERM
    wait $!
    exit
fi

state=$2
shift 2
ip link set lo up
# Slurm looks names up with AI_ADDRCONFIG, for which glibc wants an IPv4 address other than 127.0.0.1.
ip address add 127.0.0.2/8 dev lo
hostname localhost
# MPICH names its shared memory after the job, and every such Slurm numbers its jobs from 1. What an aborted job of an
# earlier one left there would make MPI_Init fail.
mount -t tmpfs tmpfs /dev/shm
# A job that this script runs within must not be taken for ours.
unset "${!SLURM_@}" "${!SBATCH_@}" "${!SRUN_@}"
export SLURM_CONF=$state/slurm.conf

chmod 755 "$state"
mkdir "$state/controller" "$state/node"
cat >"$SLURM_CONF" <<CONF
ClusterName=private
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 Sockets=1 CoresPerSocket=2 ThreadsPerCore=${THREADS_PER_CORE:-1}
PartitionName=private Nodes=localhost Default=YES
CONF

wait_until() {
    local deadline=$((SECONDS + 20))
    until "$@"; do
        if ((SECONDS > deadline)); then
            echo "the private Slurm did not start:" >&2
            tail -n 20 "$state"/*.log >&2
            exit 1
        fi
        sleep 0.2
    done
}

node_is_idle() {
    [[ $(sinfo --noheader --format=%T 2>/dev/null) == idle ]]
}

mungekey --create --keyfile="$state/munge.key"
munged --foreground --socket="$state/munge.socket" --key-file="$state/munge.key" \
    --pid-file="$state/munged.pid" --seed-file="$state/munged.seed" &>"$state/munged.log" &
wait_until test -S "$state/munge.socket"
slurmctld -D &>"$state/slurmctld.log" &
slurmd -D -N localhost &>"$state/slurmd.log" &
wait_until node_is_idle

"$@"
