"""The block Gram-Schmidt schemes, by name."""

from bgs_mpi.calls import arguments
from bgs_mpi.errors import InputError
from bgs_mpi.methods.auto import Auto
from bgs_mpi.methods.bcgs import BCGS, BCGSIPlus
from bgs_mpi.methods.bcgs_pip import BCGSPIP, BCGSPIPIPlus
from bgs_mpi.methods.bcgsi_ls import BCGSIPlusLS, BCGSIPlusLSMP
from bgs_mpi.methods.bcgsi_p import BCGSIPlusP1S, BCGSIPlusP2S
from bgs_mpi.methods.bmgs import BMGS
from bgs_mpi.methods.intra import INTRA
from bgs_mpi.methods.method import Method

METHODS: dict[str, type[Method]] = {
    "auto": Auto,
    "bcgs": BCGS,
    "bcgsi+": BCGSIPlus,
    "bcgsi+ls": BCGSIPlusLS,
    "bcgsi+ls-mp": BCGSIPlusLSMP,
    "bcgs-pip": BCGSPIP,
    "bcgs-pipi+": BCGSPIPIPlus,
    "bcgsi+p-1s": BCGSIPlusP1S,
    "bcgsi+p-2s": BCGSIPlusP2S,
    "bmgs": BMGS,
}


def checked_names(method: object, intra: object, weighted: bool) -> tuple[str, str]:
    """The caller's choice of schemes. `weighted` says whether there is a product."""
    default = "shifted-cholqr3" if weighted else "householder"
    if isinstance(method, str) and method.lower() in INTRA:
        raise InputError(f"unknown method {method!r}, which is a choice for intra; choose from {', '.join(METHODS)}")
    method = arguments.choice(method, "method", METHODS)
    intra = arguments.choice(default if intra is None else intra, "intra", INTRA)
    if weighted and (mixed := next((name for name in (method, intra) if name.endswith("-mp")), None)):
        raise InputError(f'{mixed} needs inner products in u², but a product is applied in u; method="auto" needs none')
    if weighted and intra == "householder":
        raise InputError(f"Householder reflections are Euclidean, and take no product; leave out intra for {default}")
    return method, intra
