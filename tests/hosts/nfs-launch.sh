#!/bin/bash
# usage: tests/hosts/nfs-launch.sh COMMAND [ARGUMENT ...]
# Runs the command on four ranks of Open MPI, beside the server of nfs.sh. Each rank finds its own client under
# /run/nfs/home/VERSION. The last rank has rank 0's client, as a second rank on that node would.
set -euo pipefail

if [[ ! -d /run/nfs/export ]]; then
    exec "$(dirname "$0")/nfs.sh" "$0" "$@"
fi
if [[ -z ${OMPI_COMM_WORLD_RANK:-} ]]; then
    read -ra mpiexec <<<"${OPEN_MPI_RUN:-mpiexec.openmpi --allow-run-as-root}"
    MPI4PY_LIBMPI=${MPI4PY_LIBMPI:-libmpi.so.40} exec "${mpiexec[@]}" -n 4 --oversubscribe --bind-to none \
        --mca mpi_yield_when_idle 1 --mca pml ob1 --mca btl vader,self unshare --mount "$0" "$@"
fi
for version in 3 4.2; do
    mount --mkdir --bind "/run/nfs/$version/$((OMPI_COMM_WORLD_RANK % 3))" "/run/nfs/home/$version"
done
exec "$@"
