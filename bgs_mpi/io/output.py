"""Result files: checked before the work starts, and put in place only when all of them are whole."""

import contextlib
import os
import secrets
import shutil
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.io.csv_result import write_csv
from bgs_mpi.io.memory import chunks, in_units
from bgs_mpi.io.together import on_every_rank, on_rank_zero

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


class Outputs:
    """A context in which to write `paths` (None is passed over). Leaving it without an error renames them all.

    `by_rows` are those of them that every rank will write to. Its methods are collective.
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
            # The suffix stays last, because writers such as Matplotlib choose the format by it.
            temporary = folder / f".{path.stem[:50]}.{secrets.token_hex(4)}.partial{path.suffix}"
            with _writing(path):
                temporary.touch(exist_ok=False)
                temporary.unlink()
            temporaries[path] = temporary
        return temporaries

    def _require_shared(self, path: Path) -> None:
        try:
            _unfinished.add(self.temporaries[path])
            on_rank_zero(self.comm, lambda: self._create(path))
            on_every_rank(self.comm, lambda: self._open_shared(path).close())
        finally:
            _discard([self.temporaries[path]])
        # No rank may still be removing the trial file when rank 0 makes the real one.
        self.comm.allgather(None)

    def _open_shared(self, path: Path) -> BinaryIO:
        with _writing(path):
            try:
                return self.temporaries[path].open("r+b")
            except FileNotFoundError:
                advice = "Every rank writes its own rows, so choose a file system that all nodes share"
                raise InputError(f"cannot write {path}: not every rank sees its folder. {advice}") from None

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
                on_rank_zero(self.comm, self._rename)
        finally:
            _discard(self.temporaries.values())

    def _rename(self) -> None:
        with _renaming:
            for path in self.written:
                with _writing(path):
                    if path.exists():
                        shutil.copymode(path, self.temporaries[path])
                    self.temporaries[path].replace(path.resolve())

    def require_space(self, path: Path, nbytes: int) -> None:
        """Refuse now a result that the disk has no room for."""

        def check() -> None:
            free = shutil.disk_usage(self.temporaries[path].parent).free
            if nbytes > free:
                raise InputError(f"cannot write {path}: it takes {in_units(nbytes)}, and {in_units(free)} are free")

        on_rank_zero(self.comm, check)

    def write(self, path: Path, writer: Callable[[Path], object]) -> None:
        """Have rank 0 call writer(temporary), where the temporary name ends like `path`."""

        def write_and_sync() -> None:
            with _writing(path):
                writer(self._create(path))
                with self.temporaries[path].open("r+b") as file:
                    os.fsync(file.fileno())

        on_rank_zero(self.comm, write_and_sync)
        self.written.append(path)

    def write_array(
        self, path: Path, array: np.ndarray, columns: Sequence[str] | None = None, rows: Sequence[str] | None = None
    ) -> None:
        """Have rank 0 save its small array: as .npy, or as .csv with the names of its columns and rows."""

        def save(temporary: Path) -> None:
            if path.suffix.lower() == ".csv":
                write_csv(temporary, array, columns, rows)
            else:
                with temporary.open("wb") as file:
                    np.save(file, np.ascontiguousarray(array))

        self.write(path, save)

    def write_shared(self, path: Path, head: Callable[[BinaryIO], object], body: Callable[[BinaryIO], object]) -> None:
        """Have rank 0 write the head of a file. Then every rank gets it open at the end of that, and adds its part."""

        def write_head() -> int:
            with _writing(path), self._create(path).open("wb") as file:
                head(file)
                return file.tell()

        def write_part() -> None:
            with _writing(path), self._open_shared(path) as file:
                file.seek(start)
                body(file)
                file.flush()
                os.fsync(file.fileno())

        start = on_rank_zero(self.comm, write_head)
        on_every_rank(self.comm, write_part)
        self.written.append(path)

    def write_rows(self, path: Path, local: np.ndarray) -> None:
        """Save a row-distributed array as .npy. Each rank writes its own rows at their place in the file."""
        counts = self.comm.allgather(len(local))
        row_bytes = local.itemsize * int(np.prod(local.shape[1:]))
        header = {"descr": local.dtype.str, "fortran_order": False, "shape": (sum(counts), *local.shape[1:])}

        def write_own_rows(file: BinaryIO) -> None:
            file.seek(sum(counts[: self.comm.rank]) * row_bytes, os.SEEK_CUR)
            file.writelines(np.ascontiguousarray(local[chunk]).data for chunk in chunks(len(local), row_bytes))

        self.write_shared(path, lambda file: np.lib.format.write_array_header_1_0(file, header), write_own_rows)
