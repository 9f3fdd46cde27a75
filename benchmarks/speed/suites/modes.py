"""svd and qr in a mass matrix, against LAPACK, the XᴴX route, pyMOR and SLEPc."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

import bgs_mpi as bgs
from speed.field import KAPPA
from speed.race import Contender, race
from speed.report import details, milliseconds, ratio, shape, table, target
from speed.settings import wanted

ROWS, COLUMNS, MODES, BLOCK = 100_000, 128, 32, 8
SMALLEST = 1e-12
GRID_WIDTH = 400


def mass_rows() -> Any:
    """This rank's rows of the seven-diagonal mass matrix of linear triangles on a regular grid."""
    offsets = [0, 1, -1, GRID_WIDTH, -GRID_WIDTH, GRID_WIDTH + 1, -GRID_WIDTH - 1]
    return scipy.sparse.diags([1 / 2, *[1 / 12] * 6], offsets, (ROWS, ROWS), format="csr")[bgs.local_rows(ROWS)]


class Kept:
    """Contenders that return their result, which is freed outside the timing."""

    def __init__(self) -> None:
        self.last: Any = None

    def contender(self, name: str, run: Callable[[], object], error: Callable[[Any], float]) -> Contender:
        return Contender(name, lambda: self._keep(run()), lambda: self._keep(None), lambda: error(self.last))

    def _keep(self, result: object) -> None:
        self.last = result


def gram_route(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The method of snapshots, on BLAS alone."""
    squares, V = scipy.linalg.eigh(X.T @ X, check_finite=False)
    s = np.sqrt(np.abs(squares[::-1]))
    return ((V[:, ::-1][:, :MODES] / s[:MODES]).T @ X.T).T, s


def singular_values() -> None:
    X, exact = np.asfortranarray(bgs.gallery.geometric(ROWS, COLUMNS, 1 / SMALLEST)), np.geomspace(1, SMALLEST, COLUMNS)
    kept, spectra = Kept(), {}

    def contender(name: str, run: Callable[[], Any]) -> Contender:
        def loss(result: Any) -> float:
            U, spectra[name], *_ = result
            return bgs.loss_of_orthogonality(U)

        return kept.contender(name, run, loss)

    def right_down_to(s: np.ndarray) -> str:
        return f"{exact[np.cumprod(np.abs(s / exact - 1) < 0.01).sum() - 1]:.0e}"

    pairs = {
        "all": (lambda: bgs.svd(X), "gesdd", lambda: scipy.linalg.svd(X, False, check_finite=False), 4),
        str(MODES): (lambda: bgs.svd(X, modes=MODES), "XᴴX", lambda: gram_route(X), 0.5),
    }
    rows = []
    for modes, (run, name, run_peer, aim) in pairs.items():
        if wanted(case := f"{shape(ROWS, COLUMNS)}, {modes} modes"):
            ours, peer = contender("svd", run), contender(name, run_peer)
            race([ours, peer], 3, most_error=1e-6)
            details(case, [ours, peer])
            target(f"{case}: {name} / svd", peer.seconds / ours.seconds, aim)
            spectra["svd"] = bgs.svd(X, compute_u=False).s
            for one in (ours, peer):
                accuracy = [f"{one.lost:.0e}", right_down_to(spectra[one.name])]
                rows.append([modes, one.name, milliseconds(one), ratio(one, ours), *accuracy])
    table("svd", ["modes", "route", "ms", "over ours", "loss", "values right to 1% down to"], rows)


def against_pymor() -> None:
    from pymor.algorithms.chol_qr import shifted_chol_qr
    from pymor.algorithms.gram_schmidt import gram_schmidt
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator

    set_log_levels({"pymor": "ERROR"})
    X, B, kept = np.asfortranarray(bgs.gallery.geometric(ROWS, COLUMNS, KAPPA)), mass_rows(), Kept()
    product = NumpyMatrixOperator(B)
    A = product.source.from_numpy(X)

    def loss(Q: np.ndarray) -> float:
        return bgs.loss_of_orthogonality(Q, product=B)

    ours = kept.contender("qr", lambda: bgs.qr(X, product=B).Q, loss)

    def theirs(method: Callable[..., Any]) -> Contender:
        return kept.contender(
            f"pyMOR's {method.__name__}", lambda: method(A, product, return_R=True)[0].to_numpy(), loss
        )

    cholesky, plain = theirs(shifted_chol_qr), theirs(gram_schmidt)
    race([ours, cholesky], 4)
    if wanted(plain.name):  # so slow that it runs once
        plain.times, plain.lost = [plain.time(latency=0)], plain.error()
    rows = [["qr", milliseconds(ours), "1", f"{ours.lost:.0e}"]]
    for peer, aim in ((cholesky, 3), (plain, 25)):
        if peer.times:
            target(f"{shape(ROWS, COLUMNS)}, mass matrix: {peer.name} / qr", peer.seconds / ours.seconds, aim)
            rows.append([peer.name, milliseconds(peer), ratio(peer, ours), f"{peer.lost:.0e}"])
    table("pymor", ["in a mass matrix", "ms", "over ours", "loss"], rows)


def against_slepc() -> None:
    from speed.petsc_peers import SlepcBasis

    X, B = bgs.gallery.geometric(ROWS, COLUMNS, KAPPA), mass_rows()
    work, operator = np.empty_like(X, order="F"), bgs.Operator(B)
    ours = Contender(
        "qr",
        lambda: bgs.qr(work, BLOCK, product=operator, overwrite=True).stats.syncs,
        lambda: np.copyto(work, X),
        lambda: bgs.loss_of_orthogonality(work, product=operator),
    )
    peer, case = SlepcBasis(X, B).contender("CHOL", BLOCK), f"{shape(ROWS, COLUMNS, BLOCK)}, mass matrix"
    race([ours, peer], 3)
    details(case, [ours, peer])
    target(f"{case}: SLEPc / qr", peer.seconds / ours.seconds, 1.5)
    rows = [[one.name, milliseconds(one), ratio(one, ours), f"{one.lost:.0e}", str(one.syncs)] for one in (ours, peer)]
    table("weighted", ["in a mass matrix", "ms", "over ours", "loss", "synchronizations"], rows)
