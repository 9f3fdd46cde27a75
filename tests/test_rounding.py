"""Ranks that round differently give a right result or an error, never a wrong one."""

import numpy as np
import pytest
import scipy.linalg
from checks import G, mine, same_error
from launching import run_python

import bgs_mpi as bgs
from bgs_mpi.calls import rounding
from bgs_mpi.comm import Communicator
from bgs_mpi.kernels.checksum import checksum_of_rows
from bgs_mpi.kernels.libraries import runnable_instruction_sets
from bgs_mpi.methods import METHODS


def nudged(A):
    """A with its last bits changed, as another processor might have computed it."""
    return A * (1 + np.finfo(A.dtype).eps)


def nudged_lapack(names, arrays):
    def nudging(routine):
        return lambda *args, **options: (nudged((results := routine(*args, **options))[0]), *results[1:])

    return [nudging(routine) for routine in scipy.linalg.get_lapack_funcs(names, arrays)]


@pytest.fixture
def fresh_fingerprint():
    rounding.rounding_facts.cache_clear()
    yield
    rounding.rounding_facts.cache_clear()


@pytest.mark.mpi
def test_a_rank_with_another_lapack_is_refused(comm, monkeypatch, fresh_fingerprint):
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(rounding, "get_lapack_funcs", nudged_lapack)
    X, A = mine(G(12, 2), comm), mine(np.eye(12), comm)
    for call in (lambda: bgs.qr(X), lambda: bgs.lstsq(X, X), lambda: bgs.Basis(len(X)), lambda: bgs.gmres(A, X)):
        if comm.size == 1:
            assert call().stats.syncs > 0
        else:
            assert "OPENBLAS_CORETYPE" in same_error(comm, bgs.InputError, call)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("method", "shape", "block_size"),
    [*((name, (60, 12), 4) for name in METHODS), ("auto", (60, 12), 12), ("auto", (99, 40), 40), ("auto", (0, 64), 64)],
)
def test_an_allreduce_that_gives_one_rank_other_bits(comm, monkeypatch, method, shape, block_size):
    """No fixed computation can show this. Without rows in the shape, the matrix is so tall that it is sketched."""
    exact_sum, (m, n) = Communicator._sum, shape
    X = bgs.gallery.geometric(m or 4096 * comm.size, n, 1e6)

    def inexact_sum(self, reals, adder):
        exact_sum(self, reals, adder)
        if comm.rank == comm.size - 1:
            reals *= np.where(reals == np.rint(reals), 1, 1 + 2.0**-52)  # sums of integers are exact in any order
        return reals

    syncs = bgs.qr(X, block_size, method=method).stats.syncs
    monkeypatch.setattr(Communicator, "_sum", inexact_sum)
    if comm.size == 1:
        assert bgs.qr(X, block_size, method=method).stats.syncs == syncs
    else:
        assert "bits for R" in same_error(comm, bgs.InputError, lambda: bgs.qr(X, block_size, method=method))


@pytest.mark.parametrize("dtype", "fdD")
def test_the_checksum_sees_every_bit_of_a_view_and_no_other(dtype):
    whole = np.zeros((3, 12), dtype)
    view, bytes_of = whole[:, :9], whole.view(np.uint8)
    sums = {checksum_of_rows(view)}
    for i, j, bit in np.ndindex(3, 9 * whole.itemsize, 8):
        bytes_of[i, j] = 1 << bit
        sums.add(checksum_of_rows(view))
        bytes_of[i, j] = 0
    assert len(sums) == 1 + 8 * view.nbytes
    whole[:, 9:] = 1
    assert checksum_of_rows(view) == checksum_of_rows(view.copy())


def test_the_fixed_computation_is_finite():
    """A NaN would have the same bits everywhere."""
    for code in "fdFD":
        A = rounding._sample(np.dtype(code))
        assert np.linalg.cond(A) < 100
        assert all(np.isfinite(result).all() for result in (*rounding._through_blas(A), *rounding._through_numpy(A)))


UNLIKE = """
import os
if os.environ["PMI_RANK"] == "1":
    {on_rank_1}
import numpy as np, bgs_mpi as bgs
X = bgs.gallery.geometric(300, 40, 1e7) * np.exp(1j * np.arange(40))
try:
    bgs.relative_residual(X, *bgs.qr(X, 8, method="bcgsi+ls-mp"))  # refuses an R that differs between ranks
    Q, R = bgs.qr(X)
    print("right" if bgs.relative_residual(X, Q, R) < 1e-15 and bgs.loss_of_orthogonality(Q) < 1e-14 else "wrong")
except bgs.InputError as error:
    print(error)
"""
has_avx2 = pytest.mark.skipif("avx2" not in runnable_instruction_sets(), reason="no AVX2")
# Another BLAS, under a name that threadpoolctl knows, and with other kernels than NumPy's own.
ANOTHER_BLAS = """import ctypes, shutil, scipy.linalg, threadpoolctl
    shutil.copy(threadpoolctl.threadpool_info()[0]["filepath"], "libopenblas.so")
    os.environ.update(OPENBLAS_CORETYPE="Nehalem", BGS_MPI_ISA="portable")
    ctypes.CDLL("./libopenblas.so")"""


@has_avx2
@pytest.mark.parametrize(
    ("on_rank_1", "outcome"),
    [
        ("os.environ['OPENBLAS_CORETYPE'] = 'Nehalem'", "set OPENBLAS_CORETYPE"),
        pytest.param(
            "os.environ['NPY_DISABLE_CPU_FEATURES'] = 'X86_V3 AVX2 FMA3 AVX512F'",
            "set NPY_DISABLE_CPU_FEATURES",
            marks=pytest.mark.skipif(
                np.lib.NumpyVersion(np.__version__) < "1.25.0" and "avx512" not in runnable_instruction_sets(),
                reason="this NumPy rounds alike with and without AVX2",
            ),
        ),
        (ANOTHER_BLAS, "right"),
    ],
    ids=["blas", "numpy", "an unused blas and other kernels"],
)
def test_one_rank_on_an_older_processor(tmp_path, on_rank_1, outcome):
    job = run_python("-c", UNLIKE.format(on_rank_1=on_rank_1), ranks=2, cwd=tmp_path)
    assert job.stdout.count(outcome) == 2, job.stdout + job.stderr


def test_an_allreduce_that_keeps_the_order_of_real_sums_only():
    settings = {"MPIR_CVAR_ALLREDUCE_INTRA_ALGORITHM": "recexch", "MPIR_CVAR_ALLREDUCE_RECEXCH_KVAL": "3"}
    job = run_python("-c", UNLIKE.format(on_rank_1="pass"), ranks=3, env=settings)
    assert job.stdout.count("right") == 3, job.stdout + job.stderr
