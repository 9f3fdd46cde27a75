"""Result files: checked before the work starts, and put in place only when all of them are whole.

An NFS client writes back whole pages, so two clients that write neighbouring rows can overwrite each other's. A rank
therefore writes to a file only if it shares rank 0's cache of it, and otherwise sends its pieces to rank 0.
"""

import contextlib
import io
import os
import secrets
import shutil
import stat
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.comm.funnel import funnel
from bgs_mpi.errors import InputError
from bgs_mpi.io import file_systems
from bgs_mpi.io.csv_result import write_csv
from bgs_mpi.io.memory import chunks, in_units
from bgs_mpi.io.together import on_every_rank, on_rank_zero

T = TypeVar("T")
Piece = tuple[int, np.ndarray]
"""A contiguous array of a few megabytes at most, after its place in a file."""

_unfinished: set[Path] = set()
_renaming = threading.Lock()
_job_is_ending = False


def withhold_results() -> None:
    """This rank is about to end the job, so no rank may put a result in place. Safe in a signal handler."""
    global _job_is_ending
    _job_is_ending = True


def _wait_if_job_is_ending() -> None:
    if _job_is_ending:
        threading.Event().wait()


def _discard(temporaries: Iterable[Path]) -> None:
    for temporary in list(temporaries):
        with contextlib.suppress(OSError):
            temporary.unlink()
        _unfinished.discard(temporary)


def discard_unfinished() -> None:
    """Remove this job's temporary files. Any rank may call it, from any thread, on its way out."""
    with _renaming:
        _discard(_unfinished)


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    """The user knows the file by its final name, not by the temporary one in the system's message."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def _same_file(one: Path, other: Path) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return one.samefile(other)
    return os.path.realpath(one) == os.path.realpath(other)


def _temporary_name(path: Path, folder: Path) -> Path:
    # The suffix stays last, because writers such as Matplotlib choose the format by it.
    return folder / f".{path.stem[:50]}.{secrets.token_hex(4)}.partial{path.suffix}"


def _inherit_permissions(temporary: Path, earlier: Path) -> None:
    try:
        status = earlier.stat()
    except FileNotFoundError:
        return
    with contextlib.suppress(OSError):  # only a member may give a file to a group
        os.chown(temporary, -1, status.st_gid)
    temporary.chmod(stat.S_IMODE(status.st_mode))


def row_pieces(local: np.ndarray, first_row: int) -> Iterator[Piece]:
    """Runs of this rank's rows in C order, each after the number of its first row among all."""
    for rows in chunks(len(local), local[:1].nbytes):
        yield first_row + rows.start, np.ascontiguousarray(local[rows])


class Outputs:
    """A context in which to write `paths` (None is passed over). Leaving it without an error renames them all.

    `by_rows` are those of them that write_pieces will write, whose folder every rank must see. Its methods are
    collective.
    """

    def __init__(
        self,
        paths: Iterable[Path | None],
        comm: Communicator,
        inputs: Iterable[Path] = (),
        by_rows: Iterable[Path | None] = (),
    ) -> None:
        self.comm = comm
        wanted = [path for path in paths if path is not None]
        self.temporaries = on_rank_zero(comm, lambda: self._plan(wanted, list(inputs)))
        self.written: list[Path] = []
        self._in_own_cache: set[Path] = set()
        for path in by_rows:
            if path is not None and comm.size > 1:
                self._require_shared(path)

    @staticmethod
    def _plan(paths: list[Path], inputs: list[Path]) -> dict[Path, Path]:
        temporaries: dict[Path, Path] = {}
        for path in paths:
            if any(_same_file(path, source) for source in inputs):
                raise InputError(f"cannot write {path}: it is an input file")
            if any(_same_file(path, other) for other in temporaries):
                raise InputError(f"cannot write {path}: it is named for two outputs")
            with _writing(path), contextlib.suppress(FileNotFoundError):
                path.stat()  # fails on a link that leads to itself
            # Resolved, so that a symbolic link keeps pointing at the result.
            folder = path.resolve().parent
            if not folder.is_dir():
                raise InputError(f"cannot write {path}: there is no folder {folder}")
            if path.exists() and not path.is_file():
                raise InputError(f"cannot write {path}: it is a folder or a device, not a regular file")
            if path.exists() and not os.access(path, os.W_OK):
                raise InputError(f"cannot write {path}: it is read-only")
            temporary = _temporary_name(path, folder)
            with _writing(path):
                temporary.touch(exist_ok=False)
                temporary.unlink()
            temporaries[path] = temporary
        return temporaries

    def _require_shared(self, path: Path) -> None:
        trial = self.temporaries[path]
        try:
            _unfinished.add(trial)
            on_rank_zero(self.comm, lambda: self._create(path))
            on_every_rank(self.comm, lambda: self._reach(path, lambda file: file.open("rb").close()))
        finally:
            _discard([trial])
        # Other nodes may remember the trial file, or its absence, so the real one gets another name.
        self.temporaries[path] = self.comm.broadcast(_temporary_name(path, trial.parent))

    def _reach(self, path: Path, look: Callable[[Path], T]) -> T:
        """look(temporary), on a rank that has not made that file."""
        with _writing(path):
            for _ in range(2):
                with contextlib.suppress(FileNotFoundError):
                    return look(self.temporaries[path])
                file_systems.refresh(self.temporaries[path])
        advice = "Every rank reads its own rows back, so choose a file system that all nodes share"
        raise InputError(f"cannot write {path}: not every rank sees its folder. {advice}")

    def _create(self, path: Path) -> Path:
        """Make the empty temporary file, on the calling rank. It is private if it is to replace a file."""
        with _writing(path):
            self.temporaries[path].touch(0o600 if path.exists() else 0o666, exist_ok=False)
        return self.temporaries[path]

    def __enter__(self) -> "Outputs":
        _unfinished.update(self.temporaries.values())
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if failure is None:
                on_every_rank(self.comm, _wait_if_job_is_ending)
                results = on_rank_zero(self.comm, self._rename)
                for path, result in results.items():
                    if self.comm.rank > 0 and path not in self._in_own_cache:
                        file_systems.refresh(result)
        finally:
            _discard(self.temporaries.values())

    def _rename(self) -> dict[Path, Path]:
        results = {path: path.resolve() for path in self.written}
        with _renaming:
            for path, result in results.items():
                with _writing(path):
                    _inherit_permissions(self.temporaries[path], result)
                    self.temporaries[path].replace(result)
        for folder in {result.parent for result in results.values()}:
            try:
                file_systems.sync_folder(folder)
            except OSError as error:
                raise InputError(f"the results are in {folder}, but it cannot be synced: {error.strerror}") from None
        return results

    def require_space(self, path: Path, nbytes: int) -> None:
        """Refuse now a result that the disk has no room for."""

        def check() -> None:
            size, _, free = shutil.disk_usage(self.temporaries[path].parent)
            if size and nbytes > free:  # a file system that does not know its size reports zeros
                raise InputError(f"cannot write {path}: it takes {in_units(nbytes)}, and {in_units(free)} are free")

        on_rank_zero(self.comm, check)

    def write(self, path: Path, writer: Callable[[Path], object]) -> None:
        """Have rank 0 call writer(temporary), where the temporary name ends like `path`."""
        on_rank_zero(self.comm, lambda: self._write_alone(path, writer))
        self.written.append(path)

    def _write_alone(self, path: Path, writer: Callable[[Path], object]) -> None:
        with _writing(path):
            writer(self._create(path))
            with self.temporaries[path].open("r+b") as file:
                os.fsync(file.fileno())

    def write_gathered(self, path: Path, pieces: Iterable[T], writer: Callable[[Path, Iterator[T]], object]) -> None:
        """Have rank 0 call writer(temporary, arriving), where `arriving` yields every rank's pieces in their order."""

        def consume(arriving: Iterator[T]) -> None:
            self._write_alone(path, lambda temporary: writer(temporary, arriving))

        on_every_rank(self.comm, lambda: funnel(self.comm, pieces, consume))
        self.written.append(path)

    def write_array(
        self, path: Path, array: np.ndarray, columns: Sequence[str] | None = None, rows: Sequence[str] | None = None
    ) -> None:
        """Have rank 0 save its small array: as .npy, or as .csv with the names of its columns and rows."""

        def save(temporary: Path) -> None:
            if path.suffix.lower() == ".csv":
                write_csv(temporary, [array], columns, rows)
            else:
                with temporary.open("wb") as file:
                    np.save(file, np.ascontiguousarray(array))

        self.write(path, save)

    def write_pieces(self, path: Path, head: Callable[[], bytes], pieces: Iterable[Piece]) -> None:
        """Write what head() gives on rank 0, and then every rank's pieces, whose places count bytes from its end."""
        comm = self.comm

        def write_head() -> int:
            with _writing(path):
                return self._create(path).write_bytes(head())

        def put(pieces: Iterable[Piece], sync: bool = False) -> None:
            with _writing(path), self.temporaries[path].open("r+b") as file:
                for place, piece in pieces:
                    file.seek(start + place)
                    file.write(piece.data)
                if sync:
                    file.flush()
                    os.fsync(file.fileno())

        start = on_rank_zero(comm, write_head)
        device = on_every_rank(comm, lambda: self._reach(path, os.stat).st_dev)
        sharing = file_systems.shares_cache_with_rank_zero(device, comm)
        sends = not sharing[comm.rank]
        if not sends:
            self._in_own_cache.add(path)
        if not all(sharing):
            on_every_rank(comm, lambda: funnel(comm, pieces if sends else (), put))
        on_every_rank(comm, lambda: None if sends else put(pieces, sync=True))
        self.written.append(path)

    def write_rows(self, path: Path, local: np.ndarray) -> None:
        """Save a row-distributed array as .npy, or as .csv if the name says so."""
        starts = self.comm.starts(len(local)).tolist()
        pieces = row_pieces(local, starts[self.comm.rank])
        if path.suffix.lower() == ".csv":
            self.write_gathered(
                path, pieces, lambda temporary, arriving: write_csv(temporary, (rows for _, rows in arriving))
            )
            return

        def head() -> bytes:
            fields = {"descr": local.dtype.str, "fortran_order": False, "shape": (starts[-1], *local.shape[1:])}
            np.lib.format.write_array_header_1_0(header := io.BytesIO(), fields)
            return header.getvalue()

        self.write_pieces(path, head, ((row * local[:1].nbytes, rows) for row, rows in pieces))
