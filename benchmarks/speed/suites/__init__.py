"""The list of suites. To add one, write a function without arguments in a file of this folder, and name it here."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Suite:
    function: str
    """module.function, within this package."""
    ranks: int = 2
    threads: int = 1
    """Per rank: its cores, and its threads of OpenBLAS."""
    default: bool = True
    environment: dict[str, str] = field(default_factory=dict)
    hosts: int | None = None
    """The number of hosts, if it cannot run on both one and two."""
    partner: str = ""
    """A function for a second job, which runs meanwhile on two test hosts."""

    @property
    def can_cross_hosts(self) -> bool:
        return self.ranks == 2 and self.hosts != 1


# glibc then keeps freed pages, so that a new Basis gets memory that has been touched, as a reused BV has.
WARM_PAGES = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**34)}
AVX2 = {"BGS_MPI_ISA": "avx2", "OPENBLAS_CORETYPE": "Haswell"}

SUITES = {
    "gmres": Suite("gmres.finite_elements"),
    "operator": Suite("gmres.products"),
    "plugin": Suite("plugin.preconditioned"),
    "small": Suite("small.against_slepc", environment=WARM_PAGES),
    "blocks": Suite("large.blocks", environment=WARM_PAGES),
    "whole": Suite("large.whole"),
    "threads": Suite("threads.against_ranks", hosts=1),
    "threads-blas": Suite("threads.against_blas", ranks=1, threads=2),
    "wide": Suite("wide.against_lapack", ranks=1),
    "wide-threads": Suite("wide.against_lapack", ranks=1, threads=2),
    "lstsq": Suite("lstsq.against_numpy", ranks=1),
    "svd": Suite("modes.singular_values", ranks=1),
    "pymor": Suite("modes.against_pymor", ranks=1),
    "weighted": Suite("modes.against_slepc"),
    "hosts": Suite("hosts.over_tcp", default=False, environment=WARM_PAGES, hosts=2),
    "emulator": Suite(
        "emulator.against_hosts", default=False, environment=WARM_PAGES, hosts=1, partner="emulator.on_the_hosts"
    ),
    "stream": Suite("stream.long_stream", default=False),
    "several": Suite("gmres.several_right_hand_sides", default=False),
    "avx2": Suite("variations.large_shapes", default=False, environment=AVX2),
    "awkward": Suite("variations.awkward_shapes", default=False),
    "types": Suite("variations.types", default=False),
    "growth": Suite("variations.growth", default=False),
}
