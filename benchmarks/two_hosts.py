"""The launcher for two ranks on two test hosts, with a core each."""

from pathlib import Path

LAUNCH = Path(__file__).resolve().parents[1] / "tests" / "hosts" / "launch.sh"
# Over UCX's TCP, which is MPICH's default, PETSc 3.25 can hang as it assembles a matrix. Over libfabric's it does not.
LIBFABRIC = "MPIR_CVAR_CH4_NETMOD=ofi"


def launcher(mpiexec: str) -> list[str]:
    return [str(LAUNCH), "--pin", "--mpiexec", mpiexec, "--env", LIBFABRIC]
