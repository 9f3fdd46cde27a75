"""project, against NumPy."""

import numpy as np
import pytest
from checks import DTYPES, G, limit, mine, same_error
from snapshots import mass

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(4, 3), (0, 2), (2, 0), (100, 90)])
def test_every_product_and_shape(comm, dtype, shape):
    U, X, B = G(50, shape[0], dtype=dtype), G(50, shape[1], 1, np.float32), mass(50)
    for matrix, product in ((np.eye(50), None), (np.diag(B.diagonal()), B.diagonal()), (B.toarray(), B)):
        rows = None if product is None else mine(product, comm, (20, 0, 1))
        C = bgs.project(mine(U, comm, (20, 0, 1)), mine(X, comm, (20, 0, 1)), product=rows)
        assert C.dtype == dtype and len(set(comm.allgather(C.tobytes()))) == 1
        np.testing.assert_allclose(C, U.conj().T @ matrix @ X, atol=10 * limit(dtype))


def test_a_vector_gives_a_vector_in_one_synchronization(comm, monkeypatch):
    U, syncs = mine(G(30, 4), comm), []
    monkeypatch.setattr(Communicator, "_count", lambda *_: syncs.append(1))
    for product in (None, np.ones(len(U))):
        assert bgs.project(U, U[:, 1], product=product) == pytest.approx(G(30, 4).T @ G(30, 4)[:, 1])
    assert len(syncs) == 2


def test_bad_input_on_one_rank(comm):
    U, last = mine(G(30, 4), comm), comm.rank == comm.size - 1
    rows = mine(mass(30), comm)
    for X, product, words in [
        (U * np.nan if last else U, None, "not finite"),
        (U[last:], None, "rows"),
        (None if last else U, rows, "None"),
        (1e308 * np.sign(U), None, "too large"),
        *[(U[:, last:], None, "disagree"), (U * 1j if last else U, rows, "disagree")] * (comm.size > 1),
        *[(U, rows if last else None, "disagree")] * (comm.size > 1),
    ]:
        assert words in same_error(comm, bgs.InputError, lambda X=X, B=product: bgs.project(U, X, product=B))
