"""A PETSc Mat as an inner product. Whoever has one has imported petsc4py, so it is never imported here."""

import sys
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from bgs_mpi.errors import InputError


def without_petsc(value: Any, name: str, local_rows: int) -> Any:
    """This rank's rows of an AIJ matrix, or a LinearOperator for any other Mat. Anything else stays. Not collective."""
    PETSc = sys.modules.get("petsc4py.PETSc")
    if PETSc is None or not isinstance(value, PETSc.Mat):
        return value
    if not value or not value.isAssembled():
        raise InputError(f"{name} is a PETSc Mat that is not assembled: call its assemble()")
    if not np.array_equal(value.getOwnershipRanges(), value.getOwnershipRangesColumn()):
        raise InputError(f"{name} must be square, with its rows and columns split alike")
    rows, order = value.getLocalSize()[0], value.getSize()[1]
    if rows != local_rows:
        raise InputError(f"{name} has {rows} rows, but the vectors have {local_rows}. Leave their ghost entries out")
    if value.getType() in ("seqaij", "mpiaij"):
        starts, columns, entries = value.getValuesCSR()
        return scipy.sparse.csr_array((entries, columns, starts), (rows, order))

    def multiply(block: np.ndarray) -> np.ndarray:
        images, (source, target) = np.empty(block.shape, PETSc.ScalarType, "F"), value.createVecs()
        try:
            for column, image in zip(block.T, images.T, strict=True):
                source.array[:] = column
                value.mult(source, target)
                image[:] = target.array_r
        finally:  # petsc4py would put off destroying them
            source.destroy()
            target.destroy()
        return images

    return LinearOperator(
        (rows, rows), matvec=lambda x: multiply(x.reshape(rows, 1)), matmat=multiply, dtype=PETSc.ScalarType
    )


def local_rows_of(product: Any) -> int | None:
    """How many rows a product has on this rank, if it has any. Not collective."""
    PETSc = sys.modules.get("petsc4py.PETSc")
    if PETSc is not None and isinstance(product, PETSc.Mat):
        return product.getLocalSize()[0] if product else None
    return None if product is None or callable(product) else next(iter(np.shape(product)), None)
