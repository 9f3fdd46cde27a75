"""QR of one block of the panel, in place. Each of these functions is collective."""

from collections.abc import Callable

from bgs_mpi.methods.intra.cholesky import cholqr, cholqr2, cholqr_mp, shifted_cholqr3
from bgs_mpi.methods.intra.gram_schmidt import cgs, mgs
from bgs_mpi.methods.intra.householder import householder
from bgs_mpi.panel import Panel

IntraOrtho = Callable[[Panel, range], None]

INTRA: dict[str, IntraOrtho] = {
    "householder": householder,
    "cholqr": cholqr,
    "cholqr2": cholqr2,
    "shifted-cholqr3": shifted_cholqr3,
    "cholqr-mp": cholqr_mp,
    "cgs": cgs,
    "mgs": mgs,
}
