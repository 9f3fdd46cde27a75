"""Each pattern of communication once, so briefly that `make test-many-ranks` can run it on 33 ranks of two cores."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from checks import G, assert_factors, conditioned, mine, same_error, whole

import bgs_mpi as bgs
from bgs_mpi.cli import main

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("method", ["auto", "bcgsi+", "bcgsi+ls-mp"])
@pytest.mark.parametrize("rows", [12, 150])
def test_factors(comm, rows, method, dtype):
    X = conditioned(rows, 8, 1e2 if dtype == np.float32 else 1e7, dtype=dtype)
    assert_factors(X, *bgs.qr(mine(X, comm), 4, method=method), comm)


def test_a_stream_with_dependent_and_huge_columns(comm):
    X = (G(40, 4) @ G(4, 6)) * [1, 1, 1e250, 1, 1, 1]
    basis = bgs.Basis(len(mine(X, comm)))
    for block in np.hsplit(mine(X, comm), 3):
        basis.push(block)
    basis.flush()
    assert basis.dependent == [4, 5]
    assert_factors(X, basis.Q, basis.R, comm)


@pytest.mark.parametrize(("m", "n", "rank"), [(50, 5, 5), (50, 5, 3), (10, 40, 10)])
def test_least_squares(comm, m, n, rank):
    A, B = G(m, rank) @ G(rank, n), G(m, 2)
    x = bgs.lstsq(mine(A, comm), mine(B, comm)).x
    np.testing.assert_allclose(x, np.linalg.lstsq(A, B, rcond=1e-12)[0], atol=1e-11)
    assert len(set(comm.allgather(x.tobytes()))) == 1


@pytest.mark.parametrize("step", [1, 4])
def test_a_solve_whose_rows_reach_far_ranks(comm, step):
    A = scipy.sparse.csr_array(G(60, 60) * (G(60, 60, 1) > 1.3) + 15 * np.eye(60))
    b = G(60, 1)[:, 0]
    result = bgs.gmres(mine(A, comm), mine(b, comm), step=step)
    assert np.linalg.norm(b - A @ whole(result.x, comm)) <= 1e-8 * np.linalg.norm(b)


def test_modes_and_their_checkpoint(comm, tmp_path):
    X, path = G(20, 3) @ G(3, 25), comm.bcast(tmp_path) / "pod"
    pod = bgs.POD(len(mine(X, comm)))
    pod.add(mine(X, comm))
    pod.save(path)
    U = bgs.POD.load(path).result().U
    np.testing.assert_allclose(U, bgs.svd(mine(X, comm), modes=3).U, atol=1e-13)
    assert np.linalg.cond(whole(U, comm)[bgs.interpolation_rows(U)]) < 3


def test_an_error_on_the_last_rank(comm):
    X = G(2, 2) * (np.nan if comm.rank == comm.size - 1 else 1)
    assert f"rank {comm.size - 1}" in same_error(comm, bgs.InputError, lambda: bgs.qr(X))


@pytest.mark.parametrize("name", ["X.mtx", "X.csv"])
def test_files(comm, tmp_path, name):
    folder, X = comm.bcast(tmp_path), G(20, 3)
    if comm.rank == 0:
        scipy.io.mmwrite(folder / "X.mtx", scipy.sparse.coo_array(X), precision=17)
        np.savetxt(folder / "X.csv", X, delimiter=",")
    comm.Barrier()
    assert main(["qr", str(folder / name), "--q", str(folder / "Q.npy"), "--r", str(folder / "R.npy")]) == 0
    assert_factors(X, mine(np.load(folder / "Q.npy"), comm), np.load(folder / "R.npy"), comm)
