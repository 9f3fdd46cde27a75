"""bgs.read and bgs.write: the command line's readers and safe output, for scripts."""

import logging
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.io.output import Outputs
from bgs_mpi.io.reading import MatrixFile
from bgs_mpi.io.source import Doubt
from bgs_mpi.io.together import on_every_rank

PathName = str | os.PathLike[str]


def _name(path: Any) -> str:
    if not isinstance(path, str | bytes | os.PathLike) or "\0" in os.fsdecode(path) or not os.fspath(path):
        raise InputError(f"path must be the name of a file, not {path!r}")
    return os.fsdecode(path)


def _require_alike(comm: Communicator, facts: dict[str, Any]) -> None:
    differs = comm.allgather(comm.broadcast(facts) != facts)
    if any(differs):
        rank = differs.index(True)
        everyones = comm.allgather(facts if comm.rank in (0, rank) else {})
        key = next(key for key in everyones[0] if everyones[0][key] != everyones[rank].get(key))
        raise InputError(
            f"the ranks disagree on {key}: rank 0 has {everyones[0][key]}, rank {rank} {everyones[rank][key]}"
        )


def read(
    path: PathName | Iterable[PathName],
    *,
    snapshot_axis: int | None = None,
    decimal: str | None = None,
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
    >>> X = bgs.read("step_*.nc:u")  # doctest: +SKIP
    >>> Q, R = bgs.qr(X)  # doctest: +SKIP
    """
    communicator = Communicator(comm)
    several = isinstance(path, Iterable) and not isinstance(path, str | bytes)

    def checked_names() -> list[str]:
        if snapshot_axis is not None and (
            isinstance(snapshot_axis, bool) or not isinstance(snapshot_axis, int | np.integer)
        ):
            raise InputError(f"snapshot_axis must be an integer, not {snapshot_axis!r}")
        if not (decimal is None or (isinstance(decimal, str) and decimal in ("point", "comma"))):
            raise InputError(f"decimal must be 'point' or 'comma', not {decimal!r}")
        if not (names := sorted(map(_name, cast(Iterable[Any], path) if several else [path]))):
            raise InputError("path is an empty list")
        return names

    names = on_every_rank(communicator, checked_names)
    _require_alike(
        communicator, {"the call": "read", "path": names, "snapshot_axis": snapshot_axis, "decimal": decimal}
    )
    file = MatrixFile(names, communicator, decimal=decimal, snapshot_axis=snapshot_axis)
    rows = file.read()
    for note in file.notes():
        # On every rank, so that a filter which makes it an error stops them all.
        if isinstance(note, Doubt):
            warnings.warn(note, stacklevel=2)
        elif communicator.rank == 0:
            logging.getLogger("bgs_mpi").info(note)
    return rows[:, 0] if file.is_vector and isinstance(rows, np.ndarray) and not several else rows


def write(path: PathName, rows: Any, *, comm: Any = None) -> None:
    """Save a row-distributed array, replacing the file only when all of it is written. Collective.

    Parameters
    ----------
    path : str or path
        Ends in `.npy`, which each rank writes its own rows of, or in `.csv`, for an array that fits on every rank.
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
    >>> bgs.write("Q.npy", bgs.qr(X).Q)  # doctest: +SKIP
    """
    communicator = Communicator(comm)

    def checked() -> tuple[Path, np.ndarray]:
        target = Path(os.path.expanduser(_name(path)))
        if target.suffix.lower() not in (".npy", ".csv"):
            raise InputError(f"the name must end in .npy or .csv, unlike {str(target)!r}")
        try:
            local = np.asarray(rows)
        except Exception as error:
            raise InputError(f"rows is not an array: {error}") from None
        if local.dtype.kind not in "biufc" or local.ndim not in (1, 2) or np.ma.is_masked(rows):
            kind = f"{type(rows).__name__} of type {local.dtype} and shape {local.shape}"
            raise InputError(f"rows must be a dense vector or matrix of numbers with none masked, not a {kind}")
        return target, local

    target, local = on_every_rank(communicator, checked)
    _require_alike(communicator, {"the call": "write", "path": str(target), "the shape of a row": local.shape[1:]})
    # A rank without rows may not know the type.
    types = communicator.allgather((local.dtype, len(local)))
    dtype = np.result_type(*({dtype for dtype, count in types if count} or {types[0][0]}))
    local = on_every_rank(
        communicator, lambda: local.astype(dtype, copy=False) if len(local) else np.empty(local.shape, dtype)
    )
    with Outputs([target], communicator) as outputs:
        if target.suffix.lower() == ".csv":
            outputs.write_array(target, np.concatenate(communicator.allgather(local)))
        else:
            outputs.write_rows(target, local)
