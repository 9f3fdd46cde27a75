"""The block Gram-Schmidt schemes, by name."""

from bgs_mpi.methods.auto import Auto
from bgs_mpi.methods.bcgs import BCGS, BCGSIPlus
from bgs_mpi.methods.bcgs_pip import BCGSPIP, BCGSPIPIPlus
from bgs_mpi.methods.bcgsi_ls import BCGSIPlusLS, BCGSIPlusLSMP
from bgs_mpi.methods.bcgsi_p import BCGSIPlusP1S, BCGSIPlusP2S
from bgs_mpi.methods.bmgs import BMGS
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
