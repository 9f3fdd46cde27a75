"""interpolation_rows, against LAPACK's pivoted QR of the whole basis."""

import numpy as np
import pytest
import scipy.linalg
from checks import DTYPES, G, conditioned, mine, same_error
from snapshots import pulses

import bgs_mpi as bgs

pytestmark = pytest.mark.mpi


def lapack_rows(U):
    return scipy.linalg.qr(U.astype(np.result_type(U, float)).conj().T, pivoting=True)[2][: U.shape[1]].tolist()


@pytest.mark.parametrize("dtype", DTYPES)
def test_orthonormal_bases(comm, dtype):
    U = np.linalg.qr(G(200, 25, dtype=dtype))[0]
    local = np.asfortranarray(mine(U, comm, (30, 0, 5)))
    assert bgs.interpolation_rows(local).tolist() == lapack_rows(U)
    assert np.array_equal(local, mine(U, comm, (30, 0, 5)))


@pytest.mark.parametrize("scale", [1e-300, 1, 1e300])
def test_an_ill_conditioned_basis_of_any_magnitude(comm, scale):
    U = conditioned(150, 20, 1e11)
    assert bgs.interpolation_rows(scale * mine(U, comm)).tolist() == lapack_rows(U)


def test_ties_go_to_the_first_row(comm):
    assert bgs.interpolation_rows(mine(np.tile(np.eye(4), (3, 1)), comm)).tolist() == [0, 1, 2, 3]
    U = np.linalg.svd(pulses(100, 40))[0][:, :12]  # mirror images tie but for rounding
    rows = bgs.interpolation_rows(mine(U, comm))
    assert rows.tolist() == bgs.interpolation_rows(mine(U * (1 + 1e-13 * G(100, 12)), comm)).tolist()
    assert np.linalg.cond(U[rows]) < 3


def test_one_column_and_none(comm):
    assert bgs.interpolation_rows(mine(np.array([1, 2, -5, 3]), comm)).tolist() == [2]
    assert bgs.interpolation_rows(np.zeros((3, 0))).shape == (0,)


def test_bad_input(comm):
    for U, words in [
        (G(30, 3) @ G(3, 5), "only 3 of them"),
        (np.zeros((9, 2)), "only 0 of them"),
        (G(2, 3), "only 2 rows"),
        (np.r_[G(9, 2), [[np.nan, 0]]], "not finite"),
    ]:
        assert words in same_error(comm, bgs.InputError, lambda U=U: bgs.interpolation_rows(mine(U, comm)))
