#!/bin/bash
# usage: tests/hosts/hosts.sh COUNT COMMAND [ARGUMENT ...]
# Makes the test hosts host1 to hostCOUNT, and runs the command on host1. There, on.sh and launch.sh reach the others.
#
# A host has its own name, network stack, /dev/shm and $TMPDIR, which stands for a node's local disk. All other files
# are shared, and $BGS_MPI_HOSTS_SHARED is an empty shared folder. The hosts' bridge has no way out, and the machine's
# own network and mounts are not touched. When the command ends, the kernel removes every process, mount and link.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
here=$(dirname "$(realpath "${BASH_SOURCE[0]}")")

if [[ ${1:-} != --inside ]]; then
    if (($# < 2)) || [[ ! $1 =~ ^[1-9][0-9]?$ ]]; then
        echo "usage: $0 COUNT COMMAND [ARGUMENT ...]" >&2
        exit 2
    fi
    if ! command -v ip >/dev/null; then
        echo "ip is missing. On Debian: apt-get install iproute2" >&2
        exit 2
    fi
    user=()
    if ((EUID != 0)); then user=(--map-current-user --keep-caps); fi
    setpriv --pdeathsig KILL unshare "${user[@]}" --net --pid --mount-proc --kill-child "$here/hosts.sh" --inside "$@" <&0 &
    # The first process of a namespace ignores signals that it has no handler for.
    trap 'kill -KILL $!; exit 130' INT TERM
    wait $!
    exit
fi
if (($$ != 1)); then
    echo "--inside is for this script's own use" >&2
    exit 2
fi

export BGS_MPI_HOSTS=$2 BGS_MPI_HOSTS_SHARED=/run/hosts/shared TMPDIR=/run/hosts/local
shift 2
# MPICH's transports would notice that the hosts have one kernel, and go round the network.
export UCX_TLS=tcp,self UCX_NET_DEVICES=eth0 FI_PROVIDER=tcp FI_TCP_IFACE=eth0
# A job that this script runs within must not be taken for ours.
unset "${!SLURM_@}" "${!SBATCH_@}" "${!SRUN_@}" "${!PBS_@}"
mount -t tmpfs -o mode=755 tmpfs /run
mkdir -p "$BGS_MPI_HOSTS_SHARED" "$TMPDIR"
mount -t tmpfs -o mode=755 tmpfs "$BGS_MPI_HOSTS_SHARED"
echo "127.0.0.1 localhost" >/run/hosts/names
mount --bind /run/hosts/names /etc/hosts
ip link add name switch up type bridge

for ((number = 1; number <= BGS_MPI_HOSTS; number++)); do
    host=host$number address=192.0.2.$number # a range that is reserved for examples
    echo "$address $host" >>/run/hosts/names
    # An idle process keeps the host's namespaces alive, and speaks once they exist.
    read -r _ < <(exec unshare --net --uts --ipc --mount sh -c "echo \$\$ >/run/hosts/$host.pid; echo; exec sleep infinity")
    ip link add name "$host" up master switch type veth peer name eth0 netns "$(<"/run/hosts/$host.pid")"
    # UCX and libfabric look for network devices in /sys.
    "$here/on.sh" "$host" "hostname $host && mount -t sysfs sysfs /sys &&
        mount -t tmpfs tmpfs /dev/shm && mount -t tmpfs tmpfs $TMPDIR &&
        ip link set lo up && ip link set eth0 addrgenmode none && ip address add $address/24 dev eth0 && ip link set eth0 up"
done
# The kernel may take a second to report a link as running, and MPI libraries pass over one that is not.
for ((number = 1; number <= BGS_MPI_HOSTS; number++)); do
    until [[ $("$here/on.sh" "host$number" ip link show eth0) == *"state UP"* &&
        $(bridge link show dev "host$number") == *forwarding* ]]; do
        if ((SECONDS > 60)); then
            echo "the link of host$number did not come up" >&2
            exit 1
        fi
        sleep 0.05
    done
done

nsenter --target "$(</run/hosts/host1.pid)" --net --uts --ipc --mount --wdns="$PWD" "$@"
