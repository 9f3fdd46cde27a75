"""PETSc's matrices and preconditioners, applied to our columns."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.operators import Faults, Function, LinearMap, Operator, operator_of
from bgs_mpi.petsc.options import refusal

_IS_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
_SHELLS = ("python", "shell", "mffd")
# These hand the vectors that they get to other matrices or preconditioners, which may be shells.
_WRAPPERS = ("composite", "transpose", "hermitiantranspose", "normal", "schurcomplement", "ksp", "mat", "mg")


def may_be_callers_code(mat_or_pc: Any) -> bool:
    return mat_or_pc.getType() in _SHELLS + _WRAPPERS


class Vectors:
    """Two Vecs that stand for our columns. They borrow the columns' memory wherever that is safe."""

    def __init__(self) -> None:
        self._source, self._target = PETSc.Vec(), PETSc.Vec()
        self._kind: tuple[str, bool] | None = None
        self.lend = self._copy

    def fit(self, x: Any, for_callers_code: bool) -> None:
        """Become vectors like x. Collective."""
        if self._kind == (kind := (x.getType(), for_callers_code)):
            return
        try:
            x.getArray(readonly=True)
        except PETSc.Error:
            raise refusal(f"vectors of type {kind[0]}, which hide their entries: use one of PETSc's solvers") from None
        self.destroy()
        plain = x.getType() in ("seq", "mpi")
        if plain and for_callers_code and x.getType() == "mpi":
            # Such code may expect ghost entries, for which our columns have no room.
            with x.localForm() as ghosted:
                plain = not ghosted
        if plain and not for_callers_code:
            self._source = PETSc.Vec().create(x.getComm())
            self._source.setSizes(x.getSizes(), x.getBlockSize())
            self._source.setType(x.getType())
        else:
            self._source = x.duplicate()
        self._target = self._source.duplicate()
        self._kind, self.lend = kind, self._place if plain else self._copy

    def destroy(self) -> None:
        """Collective. petsc4py keeps a parallel Vec that is merely dropped, until the program asks it to tidy up."""
        self._source.destroy()
        self._target.destroy()

    def _place(self, function: Callable[[Any, Any], None], X: np.ndarray, out: np.ndarray) -> None:
        source, target = self._source, self._target
        source.placeArray(X)
        target.placeArray(out)
        try:
            function(source, target)
        finally:
            source.resetArray()
            target.resetArray()

    def _copy(self, function: Callable[[Any, Any], None], X: np.ndarray, out: np.ndarray) -> None:
        with self._source as source, self._target as target:
            source[:], target[:] = X[:, 0], out[:, 0]
        function(self._source, self._target)
        out[:, 0] = self._target.getArray(readonly=True)


class Product(LinearMap):
    """MatMult or PCApply, on single columns. It holds a `function` only during a solve, so it keeps no Mat alive."""

    def __init__(self, name: str, vectors: Vectors, faults: Faults) -> None:
        self._name, self._vectors, self._faults = name, vectors, faults
        self.function: Callable[[Any, Any], None] | None = None

    def apply(self, X: np.ndarray, out: np.ndarray) -> None:
        self._faults.call(self._name, self._vectors.lend, self.function, X, out)
        if self._faults.first:
            out[...] = 0


class _Shell(Function):
    """A matrix that offers only its product, on blocks of any width and type."""

    def __init__(self, mat: Any, faults: Faults) -> None:
        super().__init__(self._multiply, "the shell matrix", faults)
        self._mat, (self._source, self._target) = mat, mat.createVecs()

    def for_call(self, comm: Communicator, faults: Faults) -> LinearMap:
        return Function(self._multiply, self._name, faults)

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        if X.dtype.kind == "c" and not _IS_COMPLEX:
            return self._multiply(X.real) + 1j * self._multiply(X.imag)
        out = np.empty(X.shape, PETSc.ScalarType, order="F")
        for j in range(X.shape[1]):
            self._source.array[:] = X[:, j]
            self._mat.mult(self._source, self._target)
            out[:, j] = self._target.array_r
        return out


def operator(mat: Any) -> Operator:
    """Make an `Operator` of a PETSc matrix, on the same communicator and with the same rows. Collective.

    Parameters
    ----------
    mat : petsc4py.PETSc.Mat
        Square and assembled. An AIJ matrix is copied, so that our kernels form its products, and later changes to it
        have no effect. The same goes for BAIJ, SBAIJ and dense ones. Any other is called for each product.

    Returns
    -------
    Operator

    Raises
    ------
    InputError
        On all ranks, if the matrix is not square or not assembled.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> import bgs_mpi as bgs
    >>> from bgs_mpi.petsc import operator
    >>> A = PETSc.Mat().createAIJ(10, nnz=1)
    >>> b = A.createVecLeft()
    >>> b.set(2)
    >>> A.setDiagonal(b)
    >>> bgs.gmres(operator(A), b.array_r).converged
    True
    """
    if not isinstance(mat, PETSc.Mat) or not mat or not mat.isAssembled():
        raise InputError(f"mat must be an assembled PETSc.Mat, not {mat!r}")
    comm = Communicator(mat.getComm().tompi4py())
    if mat.getType().endswith(("aij", "dense")):
        stored = mat if mat.getType() in ("seqaij", "mpiaij") else mat.convert("aij", PETSc.Mat())
        starts, columns, values = stored.getValuesCSR()
        copy = Operator(scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, mat.size[1])), comm.raw)
        # PETSc frees its communicator with the last object on it, so one must last as long as the copy.
        weakref.finalize(copy, lambda _: None, PETSc.Vec().create(mat.getComm()))
        return copy
    if not np.array_equal(mat.getOwnershipRanges(), mat.getOwnershipRangesColumn()):
        raise InputError("mat must be square, with its rows and columns split alike")
    return operator_of(_Shell(mat, Faults(comm)), mat.getLocalSize()[0], _IS_COMPLEX, comm)
