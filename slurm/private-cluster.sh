#!/bin/bash
# usage: slurm/private-cluster.sh COMMAND [ARGUMENT ...]
# Runs the command beside a private Slurm of two nodes, each with two cores that claim THREADS_PER_CORE threads.
# MPI_DEFAULT is what srun takes without --mpi.
#
# The nodes are test hosts, whose network has no way out. That matters because srun listens on every address, whatever
# slurm.conf says. When the command ends, the kernel ends every process left on them.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
hosts=$(dirname "$(realpath "${BASH_SOURCE[0]}")")/../tests/hosts

if [[ ${1:-} != --inside ]]; then
    for program in munged mungekey slurmctld slurmd sbatch; do
        if ! command -v "$program" >/dev/null; then
            echo "$program is missing. On Debian: apt-get install slurmctld slurmd slurm-client munge iproute2" >&2
            exit 2
        fi
    done
    exec "$hosts/hosts.sh" 2 "$0" --inside "$@"
fi

shift
state=$BGS_MPI_HOSTS_SHARED/slurm
export SLURM_CONF=$state/slurm.conf

mkdir -p "$state"/{controller,host1,host2}
cat >"$SLURM_CONF" <<CONF
ClusterName=private
SlurmctldHost=host1
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/%n
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/%n.pid
MailProg=/bin/true
MessageTimeout=30
MpiDefault=${MPI_DEFAULT:-none}
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=host[1-2] Sockets=1 CoresPerSocket=2 ThreadsPerCore=${THREADS_PER_CORE:-1}
PartitionName=private Nodes=ALL Default=YES
CONF
# Left to choose, slurmd would look for the machine's control groups. This plug-in is loaded, and never used.
echo "CgroupPlugin=cgroup/v1" >"$state/cgroup.conf"

wait_until() {
    local deadline=$((SECONDS + 60))
    until "$@"; do
        if ((SECONDS > deadline)); then
            echo "the private Slurm did not start:" >&2
            tail -n 20 "$state"/*.log >&2
            exit 1
        fi
        sleep 0.2
    done
}

nodes_are_idle() {
    [[ $(sinfo --noheader --format=%T 2>/dev/null) == idle ]]
}

mungekey --create --keyfile="$state/munge.key"
munged --foreground --socket="$state/munge.socket" --key-file="$state/munge.key" \
    --pid-file="$state/munged.pid" --seed-file="$state/munged.seed" &>"$state/munged.log" &
wait_until test -S "$state/munge.socket"
slurmctld -D &>"$state/slurmctld.log" &
for host in host1 host2; do
    "$hosts/on.sh" "$host" exec slurmd -D &>"$state/$host.log" &
done
wait_until nodes_are_idle

"$@"
