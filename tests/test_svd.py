"""svd, against LAPACK and against matrices whose singular values are known exactly."""

import numpy as np
import pytest
import scipy.linalg
from checks import DTYPES, G, conditioned, limit, loss, mine, same_error, whole
from snapshots import best_errors, mass, projection_error, pulses, root

import bgs_mpi as bgs

pytestmark = pytest.mark.mpi


def assert_decomposes(X, result, comm, F=None):
    """With the inner product FᴴF."""
    U, s, Vh = whole(result.U, comm), result.s, result.Vh
    bound, count = limit(X.dtype), min(X.shape)
    assert (U.shape, s.shape, Vh.shape) == ((len(X), count), (count,), (count, X.shape[1]))
    assert (U.dtype, s.dtype, Vh.dtype) == (X.dtype, X.real.dtype, X.dtype)
    assert result.U.flags.f_contiguous
    assert len(set(comm.allgather((s.tobytes(), Vh.tobytes(), result.error)))) == 1
    if comm.rank == 0 and X.size:
        unit = float(np.abs(X).max()) or 1
        X, s = X.astype(np.result_type(X, np.float64)) / unit, s.astype(np.float64) / unit
        X, U = (X, U) if F is None else (F @ X, F @ U)
        assert max(loss(U), loss(Vh.T)) <= 2 * bound
        assert np.abs(s - scipy.linalg.svdvals(X)).max() <= bound * s[0]
        assert np.linalg.norm(X - U * s @ Vh, 2) <= 2 * bound * s[0]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(150, 30), (20, 20), (9, 40), (1, 5), (5, 1), (2, 3000)])
def test_all_types_and_shapes(comm, dtype, shape):
    X = conditioned(max(shape), min(shape), 1e12, dtype=dtype)
    X = X if shape[0] >= shape[1] else X.T
    assert_decomposes(X, bgs.svd(mine(X, comm, (3, 0, 1))), comm)


AWKWARD = {
    "zero": np.zeros((9, 4)),
    "no columns": np.zeros((9, 0)),
    "no rows": np.zeros((0, 4)),
    "ones": np.ones((30, 12)),
    "wide ones": np.ones((5, 12)),
    "hilbert": scipy.linalg.hilbert(40),
    "huge": 1e300 * G(30, 5),
    "tiny, with a zero column": 1e-300 * G(30, 5) * [1, 0, 1, 1, 1],
    "graded columns": G(30, 10) * np.logspace(-300, 300, 10),
    "wide, with graded rows": (G(30, 10) * np.logspace(300, -300, 10)).T,
    "wide and tiny": 1e-300 * G(4, 9),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_matrices(comm, name):
    assert_decomposes(AWKWARD[name], bgs.svd(mine(AWKWARD[name], comm)), comm)


@pytest.mark.parametrize("rows", [64, 2**14])
def test_exactly_known_singular_values(comm, rows):
    """Hadamard matrices and powers of two make X without any rounding. The taller one is sketched."""
    H, s = scipy.linalg.hadamard(64) / 8, 2.0 ** -(np.arange(64) * 3 // 4)
    X = np.tile(H * s @ H[::-1], (rows // 64, 1)) / np.sqrt(rows // 64)
    result = bgs.svd(mine(X, comm))
    assert np.abs(result.s - s).max() <= 1e-14
    assert bgs.loss_of_orthogonality(result.U) <= 2e-14
    assert bgs.relative_residual(mine(X, comm), result.U, result.s[:, None] * result.Vh) <= 1e-14


@pytest.mark.parametrize("kappa", [1, 1e6, 1e12, 1e18])
def test_no_more_synchronizations_than_qr(comm, kappa):
    X = mine(conditioned(200, 20, kappa), comm)
    syncs = bgs.qr(X).stats.syncs
    assert bgs.svd(X).stats.syncs == bgs.svd(X, compute_u=False).stats.syncs == syncs
    assert bgs.svd(X, modes=3).stats.syncs <= syncs + 1


@pytest.mark.parametrize(("rtol", "modes"), [(1e-2, None), (1e-9, None), (1e-9, 7), (1e-2, 50), (0, 0), (0, 99)])
def test_truncation(comm, rtol, modes):
    X = pulses(120, 60)
    result = bgs.svd(mine(X, comm), rtol=rtol, modes=modes)
    count = np.count_nonzero(best_errors(X) > rtol)
    assert len(result.s) == result.U.shape[1] == len(result.Vh) == (count if modes is None else min(count, modes))
    assert result.error == pytest.approx(projection_error(X, whole(result.U, comm)), rel=1e-5, abs=1e-14)
    values = bgs.svd(mine(X, comm), rtol=rtol, modes=modes, compute_u=False)
    assert values.U is None
    assert np.array_equal(values.Vh, result.Vh)


@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
def test_signs_depend_neither_on_the_split_nor_on_the_order_of_rows(comm, phase):
    from mpi4py import MPI

    X = phase * pulses(101, 40)  # every other mode is antisymmetric, so its largest entries tie
    alone = bgs.svd(X, modes=20, comm=MPI.COMM_SELF).U
    order = np.random.default_rng(0).permutation(len(X))
    assert np.abs(whole(bgs.svd(mine(X[order], comm), modes=20).U, comm) - alone[order]).max() < 1e-10
    assert ((alone[:, 0] / phase).real > 0).all()


@pytest.mark.parametrize("modes", [None, 2])
def test_only_overwrite_touches_the_input(comm, modes):
    X = np.asfortranarray(mine(G(50, 6), comm))
    before = X.copy()
    U = bgs.svd(X, modes=modes).U
    assert np.array_equal(X, before)
    overwritten = bgs.svd(X, modes=modes, overwrite=True).U
    assert np.abs(overwritten - U).max() < 1e-13
    assert np.shares_memory(overwritten, X)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(80, 15), (10, 25)])
def test_in_a_mass_matrix(comm, dtype, shape):
    X, B = conditioned(max(shape), min(shape), 1e14, dtype=dtype), mass(shape[0], dtype)
    X = X if shape[0] >= shape[1] else X.T
    assert_decomposes(X, bgs.svd(mine(X, comm), product=mine(B, comm)), comm, root(B))


@pytest.mark.parametrize("columns", [4, 13, 40])
def test_ghost_rows_follow_their_owners(comm, columns):
    owned = G(10, columns)
    X, weights = np.r_[owned, owned[:5]], np.r_[np.ones(10), np.zeros(5)]
    U, s, _ = bgs.svd(mine(X, comm), product=mine(weights, comm))
    U = whole(U, comm)
    assert s == pytest.approx(scipy.linalg.svdvals(owned), rel=1e-13)
    assert loss(U[:10]) < 2e-14
    assert np.abs(U[10:] - U[:5]).max() < 1e-13


def test_bad_input_is_everybody_s_error(comm):
    X, last = mine(G(40, 3), comm), comm.rank == comm.size - 1
    for options, words in [
        ({"X": X * (np.nan if last else 1)}, "not finite"),
        ({"X": X[:, 0]}, "2-D"),
        ({"X": 1.7e308 * np.sign(X)}, "too large"),
        ({"modes": -1 if last else 1}, "modes"),
        ({"modes": 1.5}, "modes"),
        ({"rtol": np.nan}, "rtol"),
        ({"product": -np.ones(len(X))}, "product"),
        *[({name: last / 2}, f"disagree on {name}") for name in ("rtol", "compute_u") if comm.size > 1],
    ]:
        assert words in same_error(comm, bgs.InputError, lambda options=options: bgs.svd(**{"X": X, **options}))
