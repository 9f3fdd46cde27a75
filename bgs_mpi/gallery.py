"""Test matrices. Each function returns this rank's rows, split as by local_rows, in Fortran order and float64.

None is collective. Rows are made in chunks that depend on the shape alone, each from its own random stream, so a
matrix has the same bits on any number of ranks and a rank computes only the chunks that it holds a part of.
BLAS gets one thread, since it may sum in another order on more. Another processor type, BLAS or NumPy version may
give other bits.
"""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.linalg

from bgs_mpi.calls.threads import one_blas_thread
from bgs_mpi.comm.distribution import local_rows
from bgs_mpi.errors import InputError

__all__ = ["gaussian", "geometric", "glued", "laeuchli", "monomial", "piled", "rotated_laeuchli"]

_CHUNK_ROWS = 1024


def laeuchli(m: int, n: int, eta: float, *, comm: Any = None) -> np.ndarray:
    """A row of ones, eta times the identity below it, then zeros. κ is about √n / eta, and m must exceed n.

    Parameters
    ----------
    m, n : int
        The rows over all ranks, and the columns, with m > n ≥ 1.
    eta : float
        Not negative.
    comm : mpi4py.MPI.Intracomm, optional
        COMM_WORLD by default.

    Returns
    -------
    ndarray
        This rank's rows, as local_rows splits them: float64, in Fortran order. The call is not collective.

    Raises
    ------
    InputError
        If an argument is outside its range.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> bgs.gallery.laeuchli(3, 2, 0.5).tolist()  # on one rank
    [[1.0, 1.0], [0.5, 0.0], [0.0, 0.5]]
    """
    _check_laeuchli(m, n, eta)
    return _on_top_of_zeros(np.vstack([np.ones(n), eta * np.eye(n)]), m, comm)


def rotated_laeuchli(m: int, n: int, eta: float, *, seed: int = 0, comm: Any = None) -> np.ndarray:
    """A Läuchli matrix times a random orthogonal one: the same κ, but no inner product is exact any more.

    Parameters
    ----------
    m, n : int
        The rows over all ranks, and the columns, with m > n ≥ 1.
    eta : float
        Not negative.
    seed : int, optional
        Not negative. The same seed gives the same matrix on any number of ranks.
    comm : mpi4py.MPI.Intracomm, optional
        COMM_WORLD by default.

    Returns
    -------
    ndarray
        This rank's rows, as local_rows splits them: float64, in Fortran order. The call is not collective.

    Raises
    ------
    InputError
        If an argument is outside its range.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> round(bgs.condition_number(bgs.gallery.rotated_laeuchli(50, 4, 1e-3)))
    2000
    """
    _check_laeuchli(m, n, eta)
    with one_blas_thread():
        rotation = _orthonormal(_stream(seed), n, n)
    return _on_top_of_zeros(np.vstack([rotation.sum(axis=0), eta * rotation]), m, comm)


def glued(m: int, n: int, c: float, *, group: int | None = None, seed: int = 0, comm: Any = None) -> np.ndarray:
    """Singular values from 1 to 10^(c/2), then each group of columns times one matrix with values from 1 to 10^c.

    A group is 100 columns, or n if that is fewer. Narrow groups, such as 4, make a much harder matrix.

    Parameters
    ----------
    m, n : int
        The rows over all ranks, and the columns, with m ≥ n ≥ 1.
    c : float
        From 0 to 200.
    group : int, optional
        Columns in a group, from 1 to n.
    seed : int, optional
        Not negative. The same seed gives the same matrix on any number of ranks.
    comm : mpi4py.MPI.Intracomm, optional
        COMM_WORLD by default.

    Returns
    -------
    ndarray
        This rank's rows, as local_rows splits them: float64, in Fortran order. The call is not collective.

    Raises
    ------
    InputError
        If an argument is outside its range.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> bgs.condition_number(bgs.gallery.glued(200, 40, 6, group=4)) > 1e6
    True
    """
    _check_tall(m, n)
    _check_real("c", c, 0, 200)
    group = min(100, n) if group is None else group
    _check_integer("group", group, 1, n)
    with one_blas_thread():
        stream = _stream(seed)
        mix = _graded(stream, n, 10.0 ** (c / 2))
        glue = _graded(stream, group, 10.0**c)
        for start in range(0, n, group):
            columns = mix[:, start : start + group]
            columns[:] = columns @ (glue if start + group <= n else _graded(stream, n - start, 10.0**c))
        return _orthonormal_times(mix, m, seed, comm)


def monomial(m: int, n: int, t: int, *, seed: int = 0, comm: Any = None) -> np.ndarray:
    """Groups [v, Av, …, A^(t−1) v], each with its own positive random unit vector v; A = diag(linspace(0.1, 1, m)).

    Parameters
    ----------
    m, n : int
        The rows over all ranks, and the columns, with m ≥ n ≥ 1.
    t : int
        Columns in a group, from 1 to n. κ grows exponentially with it.
    seed : int, optional
        Not negative. The same seed gives the same matrix on any number of ranks.
    comm : mpi4py.MPI.Intracomm, optional
        COMM_WORLD by default.

    Returns
    -------
    ndarray
        This rank's rows, as local_rows splits them: float64, in Fortran order. The call is not collective.

    Raises
    ------
    InputError
        If an argument is outside its range.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> bgs.condition_number(bgs.gallery.monomial(200, 24, 12)) > 1e8
    True
    """
    _check_tall(m, n)
    _check_integer("t", t, 1, n)

    def chunk(stream: np.random.Generator, rows: range) -> np.ndarray:
        eigenvalues = 0.1 + 0.9 * np.arange(rows.start, rows.stop) / max(m - 1, 1)
        vectors = 1 - stream.random((-(-n // t), len(rows)))
        # Each chunk carries its share of the norm, so none needs to know the others.
        vectors *= np.sqrt(len(rows) / m / np.square(vectors).sum(axis=1, keepdims=True))
        powers = np.vander(eigenvalues, t, increasing=True).T
        return (vectors[:, np.newaxis] * powers).reshape(-1, len(rows))[:n].T

    return _from_chunks(chunk, m, n, seed, comm)


def geometric(m: int, n: int, kappa: float, *, seed: int = 0, comm: Any = None) -> np.ndarray:
    """Random singular vectors, and singular values falling geometrically from 1 to 1/kappa.

    Rounding the entries stops the true κ from growing much beyond 1e16.

    Parameters
    ----------
    m, n : int
        The rows over all ranks, and the columns, with m ≥ n ≥ 1.
    kappa : float
        The condition number, at least 1.
    seed : int, optional
        Not negative. The same seed gives the same matrix on any number of ranks.
    comm : mpi4py.MPI.Intracomm, optional
        COMM_WORLD by default.

    Returns
    -------
    ndarray
        This rank's rows, as local_rows splits them: float64, in Fortran order. The call is not collective.

    Raises
    ------
    InputError
        If an argument is outside its range.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> round(bgs.condition_number(bgs.gallery.geometric(200, 8, 1e6)))
    1000000
    """
    _check_tall(m, n)
    _check_real("kappa", kappa, 1)
    with one_blas_thread():
        return _orthonormal_times(_graded(_stream(seed), n, 1 / kappa), m, seed, comm)


def piled(m: int, n: int, block_size: int, kappa: float, *, seed: int = 0, comm: Any = None) -> np.ndarray:
    """Each block is the previous one plus a random block with singular values from 1 to 1/kappa.

    The first block has κ = 10 at most, so the ill-conditioning lies between the blocks, not within them.

    Parameters
    ----------
    m, n : int
        The rows over all ranks, and the columns, with m ≥ n ≥ 1.
    block_size : int
        Columns in a block, from 1 to n.
    kappa : float
        The condition number of each step from block to block, at least 1.
    seed : int, optional
        Not negative. The same seed gives the same matrix on any number of ranks.
    comm : mpi4py.MPI.Intracomm, optional
        COMM_WORLD by default.

    Returns
    -------
    ndarray
        This rank's rows, as local_rows splits them: float64, in Fortran order. The call is not collective.

    Raises
    ------
    InputError
        If an argument is outside its range.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> X = bgs.gallery.piled(200, 12, 4, 1e8)
    >>> round(bgs.condition_number(X[:, :4])), bgs.condition_number(X) > 1e8
    (10, True)
    """
    _check_tall(m, n)
    _check_integer("block_size", block_size, 1, n)
    _check_real("kappa", kappa, 1)
    with one_blas_thread():
        stream = _stream(seed)
        mix = np.zeros((n, n))
        for start in range(0, n, block_size):
            width = min(block_size, n - start)
            step = _graded(stream, width, 1 / (kappa if start else min(kappa, 10)))
            padded = np.pad(step, [(0, 0), (0, block_size - width)])
            mix[start : start + width, start:] = np.tile(padded, -(-n // block_size))[:, : n - start]
        return _orthonormal_times(mix, m, seed, comm)


def gaussian(m: int, n: int, *, seed: int = 0, comm: Any = None) -> np.ndarray:
    """Independent standard normal entries. Any shape is allowed.

    Parameters
    ----------
    m, n : int
        The rows over all ranks, and the columns.
    seed : int, optional
        Not negative. The same seed gives the same matrix on any number of ranks.
    comm : mpi4py.MPI.Intracomm, optional
        COMM_WORLD by default.

    Returns
    -------
    ndarray
        This rank's rows, as local_rows splits them: float64, in Fortran order. The call is not collective.

    Raises
    ------
    InputError
        If an argument is outside its range.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> bgs.gallery.gaussian(100, 3).shape  # on one rank
    (100, 3)
    """
    _check_integer("m", m, 0)
    _check_integer("n", n, 0)
    return _from_chunks(lambda stream, rows: stream.standard_normal((n, len(rows))).T, m, n, seed, comm)


def _stream(seed: int, *key: int) -> np.random.Generator:
    _check_integer("seed", seed, 0)
    return np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=key))


def _orthonormal(stream: np.random.Generator, m: int, n: int) -> np.ndarray:
    Q, R = scipy.linalg.qr(stream.standard_normal((n, m)).T, mode="economic", check_finite=False)
    return Q * np.copysign(1, R.diagonal())


def _graded(stream: np.random.Generator, n: int, last: float) -> np.ndarray:
    """diag(1 … last, in geometric steps) times a random orthogonal matrix."""
    return np.geomspace(1, last, n)[:, np.newaxis] * _orthonormal(stream, n, n)


def _orthonormal_times(mix: np.ndarray, m: int, seed: int, comm: Any) -> np.ndarray:
    """U @ mix for a random m × n matrix U with orthonormal columns: a stack of such matrices, scaled down."""
    n = len(mix)

    def chunk(stream: np.random.Generator, rows: range) -> np.ndarray:
        share = math.sqrt(len(rows) / m) * mix
        if len(rows) < max(_CHUNK_ROWS, 4 * n):
            return _orthonormal(stream, len(rows), n) @ share
        # A Gaussian matrix this tall has κ of 3 or less, so Cholesky QR is as good as Householder, and much faster.
        transposed = stream.standard_normal((n, len(rows)))
        R = scipy.linalg.cholesky(transposed @ transposed.T, check_finite=False)
        return (scipy.linalg.solve_triangular(R, share, check_finite=False).T @ transposed).T

    return _from_chunks(chunk, m, n, seed, comm)


def _from_chunks(
    chunk: Callable[[np.random.Generator, range], np.ndarray], m: int, n: int, seed: int, comm: Any
) -> np.ndarray:
    """This rank's rows of the matrix whose chunks are chunk(stream, rows). The last chunk takes the remainder."""
    _check_integer("seed", seed, 0)
    mine = local_rows(m, comm)
    X = np.empty((mine.stop - mine.start, n), order="F")
    if X.size == 0:
        return X
    height = max(_CHUNK_ROWS, 4 * int(n))
    last = max(int(m) // height - 1, 0)
    for index in range(min(mine.start // height, last), min((mine.stop - 1) // height, last) + 1):
        rows = range(index * height, m if index == last else (index + 1) * height)
        start, stop = max(rows.start, mine.start), min(rows.stop, mine.stop)
        whole = chunk(_stream(seed, index), rows)
        X[start - mine.start : stop - mine.start] = whole[start - rows.start : stop - rows.start]
    return X


def _on_top_of_zeros(top: np.ndarray, m: int, comm: Any) -> np.ndarray:
    mine = local_rows(m, comm)
    X = np.zeros((mine.stop - mine.start, top.shape[1]), order="F")
    X[: len(top[mine])] = top[mine]
    return X


def _check_integer(name: str, value: object, least: int, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be an integer {_span(least, most)}, not {value!r}")


def _check_real(name: str, value: object, least: float, most: float = math.inf) -> None:
    if not isinstance(value, Real) or not math.isfinite(value) or not least <= float(value) <= most:
        raise InputError(f"{name} must be a finite number {_span(least, most)}, not {value!r}")


def _span(least: float, most: float) -> str:
    return f"of at least {least}" if most == math.inf else f"from {least} to {most}"


def _check_tall(m: int, n: int, spare_rows: int = 0) -> None:
    _check_integer("n", n, 1)
    _check_integer(f"with {n} columns, m", m, n + spare_rows)


def _check_laeuchli(m: int, n: int, eta: float) -> None:
    _check_tall(m, n, spare_rows=1)
    _check_real("eta", eta, 0)
