"""bgs.read and bgs.write: the command line's readers and safe output, for scripts."""

import logging
import os
import warnings
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path
from typing import Any, cast

import numpy as np

from bgs_mpi.calls import arguments
from bgs_mpi.calls.prologue import public_call
from bgs_mpi.errors import InputError
from bgs_mpi.io.output import Outputs
from bgs_mpi.io.reading import MatrixFile
from bgs_mpi.io.source import Doubt, checked_path
from bgs_mpi.io.spelling import MARKS

PathName = str | os.PathLike[str]


def read(
    path: PathName | Iterable[PathName],
    *,
    snapshot_axis: int | None = None,
    decimal: str | None = None,
    header: int | None = None,
    comm: Any = None,
) -> Any:
    """Read this rank's rows of a matrix, as the `bgs-mpi` command does. Collective.

    Parameters
    ----------
    path : str, path, or a list of them
        `FILE`, `FILE:variable` or `TABLE:column,column`. Several files, a pattern or an HDF5 group give snapshots,
        which become columns in natural order.
    snapshot_axis : int, optional
        The axis of each array that counts snapshots. The others are flattened, the last running fastest.
    decimal : {"point", "comma"}, optional
        The decimal mark of a text table, where the file leaves it open.
    header : int, optional
        How many lines precede the data of a text table, empty lines and comments included. By default it is found.
    comm : mpi4py communicator, optional
        COMM_WORLD by default.

    Returns
    -------
    numpy.ndarray or scipy.sparse.csr_matrix
        The rows `bgs.local_rows(m, comm)`: sparse if the file is, else in Fortran order, and 1-D if the file's is.
        What was skipped is logged to "bgs_mpi" at level INFO, and a doubt about the file is a UserWarning.

    Raises
    ------
    InputError
        On every rank, if the file is absent, damaged, ambiguous, too large or holds a value that is not finite.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> for step in range(3):
    ...     bgs.write(f"step_{step}.npy", bgs.gallery.gaussian(100, 1, seed=step)[:, 0])
    >>> bgs.read("step_*.npy").shape[1]
    3
    """
    with public_call("read", comm) as agreement:
        with agreement:
            several = isinstance(path, Iterable) and not isinstance(path, str | bytes)
            if not (names := sorted(map(checked_path, cast(Iterable[Any], path) if several else [path]))):
                raise InputError("path is an empty list")
            if isinstance(snapshot_axis, bool) or not isinstance(snapshot_axis, Integral | None):
                raise InputError(f"snapshot_axis must be an integer, not {snapshot_axis!r}")
            if not isinstance(decimal, str | None) or decimal not in (None, *MARKS):
                raise InputError(f"decimal must be 'point' or 'comma', not {decimal!r}")
            if isinstance(header, bool) or not isinstance(header, Integral | None) or int(header or 0) < 0:
                raise InputError(f"header must be the number of lines above the data, not {header!r}")
            # As text, since np.int64(1) on one rank and 1 on another are the same.
            agreement.facts |= {"the path": names, "snapshot_axis": str(snapshot_axis)}
            agreement.facts |= {"decimal": str(decimal), "header": str(header)}
        agreement.reach()
        file = MatrixFile(names, agreement.comm, decimal=decimal, header=header, snapshot_axis=snapshot_axis)
        rows = file.read()
    for note in file.notes():
        # On every rank, so that a filter which makes it an error stops them all.
        if isinstance(note, Doubt):
            warnings.warn(note, stacklevel=2)
        elif agreement.comm.rank == 0:
            logging.getLogger("bgs_mpi").info(note)
    return rows[:, 0] if file.is_vector and isinstance(rows, np.ndarray) and not several else rows


def write(path: PathName, rows: Any, *, comm: Any = None) -> None:
    """Save a row-distributed array, replacing the file only when all of it is written. Collective.

    Parameters
    ----------
    path : str or path
        Ends in `.npy` or `.csv`.
    rows : array_like
        This rank's rows, of a vector or a matrix. For a result that all ranks hold, such as R, give it on rank 0
        and `R[:0]` on the others.
    comm : mpi4py communicator, optional
        COMM_WORLD by default.

    Raises
    ------
    InputError
        On every rank, if the ranks' arrays do not fit together or the file cannot be written. An earlier file stays.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> Q = bgs.qr(bgs.gallery.gaussian(100, 3)).Q
    >>> bgs.write("Q.npy", Q)
    >>> bool((bgs.read("Q.npy") == Q).all())
    True
    """
    with public_call("write", comm) as agreement:
        communicator = agreement.comm
        with agreement:
            target = Path(checked_path(path))
            if target.suffix.lower() not in (".npy", ".csv"):
                raise InputError(f"the name must end in .npy or .csv, unlike {str(target)!r}")
            local = arguments.as_matrix(rows, "rows", vector_is_column=True)
            local = local[:, 0] if np.ndim(rows) == 1 else local
            agreement.facts |= {"the path": target, "the shape of a row": local.shape[1:]}
        agreement.reach()
        # A rank without rows may not know the type.
        types = communicator.allgather((local.dtype, len(local)))
        dtype = np.result_type(*({dtype for dtype, count in types if count} or {types[0][0]}))
        with agreement:
            local = local.astype(dtype, copy=False) if len(local) else np.empty(local.shape, dtype)
        agreement.reach()
        with Outputs([target], communicator) as outputs:
            outputs.write_rows(target, local)
