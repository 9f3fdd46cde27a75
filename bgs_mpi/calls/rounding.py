"""Making sure that ranks round the small matrices alike.

Every rank computes the small matrices for itself. If two get different bits, their rows of Q belong to different Rs.
Names and versions of libraries do not tell whether they will, so ranks compare the bits of a fixed computation. The
C kernels are left out of it: they give the same bits on every instruction set. What that computation cannot
show, such as other code for large sizes or an Allreduce that gives ranks different bits, a Witness sees in R itself.
"""

import functools
import zlib
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import get_lapack_funcs

from bgs_mpi.comm import HEADER
from bgs_mpi.errors import InputError
from bgs_mpi.kernels.checksum import checksum_of_rows

# Odd, and larger than the register blocks of a BLAS, so that its main loops and its edge cases both run.
ROWS, COLUMNS = 67, 37
BLAS = "the rounding of their BLAS kernels (on unlike processors, set OPENBLAS_CORETYPE or MKL_CBWR)"
NUMPY = "the rounding of NumPy's loops (on unlike processors, set NPY_DISABLE_CPU_FEATURES)"


@functools.cache
def rounding_facts() -> dict[str, str]:
    """For Agreement.facts. Call it within a library call, where BLAS has one thread."""
    samples = [_sample(np.dtype(code)) for code in "fdFD"]
    return {
        name: f"{zlib.crc32(b''.join(result.tobytes() for A in samples for result in results(A))):08x}"
        for name, results in ((BLAS, _through_blas), (NUMPY, _through_numpy))
    }


def _sample(dtype: np.dtype) -> np.ndarray:
    """Entries that fill the mantissa, each from one division of integers, which all machines round alike."""
    parts = 2 if dtype.kind == "c" else 1
    counter = np.arange(ROWS * COLUMNS * parts, dtype=np.int64)
    entries = (counter**3 % 10007 - 5003) / 4999
    return entries.astype(np.finfo(dtype).dtype).view(dtype).reshape(ROWS, COLUMNS)


def _through_blas(A: np.ndarray) -> Iterator[np.ndarray]:
    """NumPy and SciPy may each bring a library of their own."""
    adjoint = A.conj().T.copy()
    gram = adjoint @ A
    yield from (gram, gram[:3, :5] @ A[:5, :2], adjoint @ A[:, 0], A[:, 0] @ A, np.vdot(A, A))
    potrf, trtrs, trtri, geqrf, orgqr = get_lapack_funcs(("potrf", "trtrs", "trtri", "geqrf", "orgqr"), (A,))
    R = potrf(gram)[0]
    reflectors, tau = geqrf(A)[:2]
    yield from (R, trtrs(R, adjoint, trans=2)[0], trtri(R)[0], reflectors, orgqr(reflectors, tau)[0])


def _through_numpy(A: np.ndarray) -> Iterator[np.ndarray]:
    """NumPy picks these loops by processor: some fuse a product with a sum, or add in another order."""
    products = A * A[::-1]
    yield from (products, A / (A[::-1] + 2), np.abs(A), np.hypot(A.real, A.real[::-1]))
    yield from (products.sum(axis=0), products.sum(axis=1))
    # A library built with -ffast-math can make its whole process flush subnormal numbers to zero.
    yield A[0] * np.finfo(A.dtype).tiny


def checksum(A: np.ndarray) -> str:
    """Of a matrix that all ranks should hold alike, for Agreement.facts."""
    return f"checksum {zlib.crc32(np.add(A, 0.0, order='C').data):08x}"  # −0 + 0 is 0


class Witness:
    """A rider that compares a matrix between ranks, as it stands at each sum. It adds a header to the message."""

    room: int | None = None
    outgrown, usual_totals = False, b""
    # The square of a piece of the checksum, summed over a million ranks, is still exact.
    PIECE = 2**16

    def __init__(self, matrix: Callable[[], np.ndarray], ranks: int) -> None:
        self._matrix, self._ranks = matrix, ranks

    @property
    def header(self) -> np.ndarray:
        high, low = divmod(checksum_of_rows(self._matrix()), self.PIECE)
        header = np.zeros(HEADER)
        header[0], header[1], header[2] = high, low, high**2 + low**2
        return header

    def settle(self, totals: np.ndarray) -> None:
        high, low, squares = map(int, totals[:3].tolist())
        if high**2 + low**2 != self._ranks * squares:  # the variance is not zero
            raise InputError(
                "ranks computed different bits for R, so their rows of Q would not fit together. Either their BLAS "
                "libraries round differently (set OPENBLAS_CORETYPE or MKL_CBWR), or MPI's Allreduce gives them "
                "different sums (choose another algorithm for it)"
            )
