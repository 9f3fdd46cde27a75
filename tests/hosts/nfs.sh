#!/bin/bash
# usage: tests/hosts/nfs.sh COMMAND [ARGUMENT ...]
# Runs the command beside a real NFS server and real clients, in a Linux kernel that is an ordinary process.
#
# That kernel (user-mode Linux) sees this machine's files read-only, and has no network but its own loopback. The one
# export is mounted as /run/nfs/VERSION/CLIENT, for versions 3 and 4.2 and clients 0 to 2. Each mount has its own cache,
# as a node of a cluster has. The server's side is /run/nfs/export. The exit status is 77 if that kernel cannot
# run a program on this machine.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

if (($$ != 1)); then
    for program in linux.uml rpc.nfsd rpcbind mount.nfs modprobe ip; do
        if ! command -v "$program" >/dev/null; then
            echo "$program is missing. On Debian: apt-get install user-mode-linux nfs-kernel-server kmod iproute2" >&2
            exit 2
        fi
    done
    state=$(mktemp -d /tmp/bgs-nfs.XXXXXX)
    trap 'rm -rf "$state"' EXIT
    {
        export -p
        printf 'cd %q\n' "$PWD"
        printf 'command=(%s)\n' "${*@Q}"
    } >"$state/command"
    # The kernel's command line cannot hold a path with spaces.
    cp "${BASH_SOURCE[0]}" "$state/init"
    touch "$state/output"
    user=()
    if ((EUID != 0)); then user=(--map-current-user); fi
    # The kernel and its processes take turns, which is much faster on one core: the one that this script is on.
    core=$(sed 's/.*) //' /proc/self/stat | cut --delimiter=' ' --fields=37)
    TMPDIR=/dev/shm setpriv --pdeathsig KILL unshare "${user[@]}" --net --pid --kill-child \
        setsid --fork --wait taskset --cpu-list "$core" linux.uml mem=1500M root=/dev/root rootfstype=hostfs ro quiet \
        con=null con0=null,fd:1 uml_dir="$state" init="$state/init" state="$state" </dev/null &>"$state/console" &
    trap 'kill -KILL $!; exit 130' INT TERM
    tail --pid=$! --sleep-interval=0.2 --follow --lines=+1 "$state/output" &
    wait
    if [[ ! -s $state/status ]]; then
        echo "the kernel with the NFS server failed:" >&2
        tail --lines=40 "$state/console" >&2
        if [[ -e $state/started ]]; then exit 1; fi
        exit 77
    fi
    exit "$(<"$state/status")"
fi

# From here on, this is the first process of that kernel.
mount -t proc proc /proc
trap 'sync; echo o >/proc/sysrq-trigger; sleep 60' EXIT
mount -t sysfs sysfs /sys
mkdir -p /dev/shm
ln -s /proc/self/fd /dev/fd
for folder in /run /dev/shm /var/lib/nfs; do mount -t tmpfs tmpfs "$folder"; done
mkdir -p /run/{state,modules/lib,nfs/export,tmp,rpcbind} /var/lib/nfs/{v4recovery,rpc_pipefs}
mount -t hostfs -o "${state:?}" hostfs /run/state
touch /run/state/started
ip link set lo up
hostname localhost

ln -s /usr/lib/uml/modules /run/modules/lib/modules
modprobe --dirname /run/modules --all nfsd nfsv3 nfsv4
mount -t tmpfs tmpfs /run/nfs/export
mount -t nfsd nfsd /proc/fs/nfsd
touch /var/lib/nfs/{etab,rmtab}
rpcbind
exportfs -i -o rw,no_root_squash,no_subtree_check,fsid=0 127.0.0.0/8:/run/nfs/export
rpc.mountd
# No client has anything to reclaim, so the server need not wait for them.
rpc.nfsd --grace-time 10 4
echo Y >/proc/fs/nfsd/v4_end_grace
for client in 0 1 2; do
    mkdir -p /run/nfs/{3,4.2}/$client
    mount -t nfs -o vers=3,nosharecache,nolock 127.0.0.1:/run/nfs/export /run/nfs/3/$client
    # Mounts with one host name and server address would be one client to the server, which would then not tell one
    # that another has changed a file.
    unshare --uts sh -c "hostname client$client &&
        mount -t nfs -o vers=4.2,nosharecache 127.0.0.$((client + 1)):/ /run/nfs/4.2/$client"
done

command=() status=0
# shellcheck source=/dev/null
source /run/state/command
TMPDIR=/run/tmp "${command[@]}" &>/run/state/output || status=$?
echo "$status" >/run/state/status
