"""Matrices of a thousand columns and more, on one rank with one thread or two."""

import numpy as np
import scipy.linalg

import bgs_mpi as bgs
from bgs_mpi.calls.threads import kernel_threads
from speed.field import KAPPA, Field
from speed.race import fastest, race
from speed.report import details, milliseconds, ratio, shape, table, target
from speed.settings import wanted

# The aim for the peer's time over ours, and whether the peer is LAPACK or the fastest accurate one.
SHAPES = {(20_000, 1_000): (0.85, False), (4_000, 2_000): (0.9, True), (1_000, 1_000): (0.6, True)}


def against_lapack() -> None:
    rows, threads = [], kernel_threads()
    for (m, n), (aim, only_lapack) in SHAPES.items():
        if not wanted(case := shape(m, n)):
            continue
        field = Field(bgs.gallery.geometric(m, n, KAPPA), loss=_loss)
        ours, peers = field.ours("auto", None), [field.peer("LAPACK", _lapack)]
        if not only_lapack:
            peers += field.cholqr2_peers()
        race([ours, *peers], 3)
        details(case, [ours, *peers])
        peer = fastest(peers)
        rows.append([case, milliseconds(ours), peer.name, ratio(peer, ours)])
        target(f"{case}, {threads} thread(s): {peer.name} / qr(X)", peer.seconds / ours.seconds, aim)
    table(f"wide-{threads}", [f"on {threads} thread(s)", "qr(X), ms", "peer", "peer / qr(X)"], rows)


def _lapack(X: np.ndarray) -> int:
    """dgeqrf and dorgqr, in place."""
    scipy.linalg.qr(X, mode="economic", overwrite_a=True, check_finite=False)
    return 0


def _loss(Q: np.ndarray) -> float:
    """Of every eighth column. In u², all of them would take longer than the race."""
    return bgs.loss_of_orthogonality(Q[:, ::8])
