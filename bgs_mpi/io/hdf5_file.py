"""Opening an HDF5 file, and making sure that a dataset was written: HDF5 itself hands out zeros for what was not."""

import contextlib
import fcntl
import importlib
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.stored import Box, describe

DEEPEST_VIRTUAL = 8
STILL_OPEN = "is still open for writing. Wait until its program has closed it"


def refuse_if_being_written(path: Path | str, subject: str = "it") -> None:
    """HDF5 locks a file that it writes. Many parallel file systems have no locks, and there nothing can be told."""
    with open(path, "rb") as file, contextlib.suppress(OSError):
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{subject} {STILL_OPEN}") from None


def open_h5py(path: Path, subject: str = "it") -> Any:
    try:
        import h5py
    except ImportError:
        raise InputError("HDF5, netCDF-4 and MATLAB v7.3 files need the hdf5 extra: pip install h5py") from None
    refuse_if_being_written(path, subject)
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "already open for write" in str(error):
            raise InputError(f"{subject} {STILL_OPEN}; if that has died, run h5clear -s on the file") from None
        if "locking" not in str(error):
            raise
    # The caller's script has it open too, and HDF5 insists on one setting.
    return h5py.File(path, "r")


def _find_source(dataset: Any, name: str) -> Path | None:
    """Where HDF5 looks for the file behind a virtual dataset."""
    own = Path(dataset.file.filename)
    if name == ".":
        return own
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent)).split(":")
    absolute = [Path(name)] if os.path.isabs(name) else []
    folders = [*map(Path, filter(None, prefixes)), own.parent, Path(), own.resolve().parent]
    places = absolute + [Path(folder, Path(name).name if absolute else name) for folder in folders]
    return next((place for place in places if place.is_file()), None)


def _gaps_between_sources(dataset: Any, depth: int) -> str | None:
    import h5py

    if depth > DEEPEST_VIRTUAL:
        raise InputError(f"the virtual dataset {dataset.name} leads back to itself")
    mapped, gaps = 0, None
    for space, file_name, name, _ in dataset.virtual_sources():
        if space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab():
            _, _, count, block = space.get_regular_hyperslab()
            # An open-ended mapping reaches as far as its sources do.
            if h5py.h5s.UNLIMITED in (*count, *block):
                mapped += dataset.size
                continue
        file_name, name = file_name.replace("%%", "%"), name.replace("%%", "%")
        gone = f"the virtual dataset {dataset.name} takes entries from {file_name}:{name}, which is"
        if (path := _find_source(dataset, file_name)) is None:
            raise InputError(f"{gone} not there. Put that file back")
        with open_h5py(path, f"its source {path}") as file:
            if getattr(file.get(name), "size", 0) < space.get_select_npoints():
                raise InputError(f"{gone} absent from that file or too small")
            gaps = unwritten(file[name], depth + 1) or gaps
        mapped += space.get_select_npoints()
    if mapped < dataset.size:
        sources = f"the virtual dataset {dataset.name} has sources for {mapped} of its {dataset.size} entries"
        return _filled(dataset, sources, "Give it a fill value if the gaps are meant")
    return gaps


def _filled(dataset: Any, gaps: str, remedy: str) -> str:
    """A writer who chose a fill value may have left gaps on purpose."""
    import h5py

    settings = dataset.id.get_create_plist()
    chosen = settings.fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
    if not chosen or settings.get_fill_time() == h5py.h5d.FILL_TIME_NEVER:
        raise InputError(f"{gaps}. {remedy}")
    return f"{gaps}; the rest was read as its fill value, {dataset.fillvalue}"


def unwritten(dataset: Any, depth: int = 0) -> str | None:
    """Refuse a dataset that is incomplete. If its fill value stands in for what it lacks, return a sentence on that."""
    declared = f"the dataset {dataset.name} was declared as {describe(dataset.shape)}"
    if dataset.is_virtual:
        return _gaps_between_sources(dataset, depth)
    if dataset.external:
        # HDF5 reports a raw file that is absent, but pads one that is short.
        parts = [
            min(size, os.path.getsize(name) - start) if os.path.isfile(name) else size
            for name, start, size in dataset.external
        ]
        if sum(parts) < dataset.nbytes:
            raise InputError(f"{declared}, but the raw file that holds it, {dataset.external[-1][0]}, is cut off")
    elif dataset.id.get_storage_size() == 0:
        raise InputError(f"{declared}, but nothing was written to it")
    # MATLAB itself shows zeros for the parts of a matrix that were never assigned.
    elif dataset.chunks and "MATLAB_class" not in dataset.attrs:
        needed = math.prod(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        if (written := dataset.id.get_num_chunks()) < needed:
            remedy = "Resize it to the part that was, or create it with fillvalue=0 if zeros are meant"
            return _filled(dataset, f"{declared}, but only {written} of its {needed} chunks were written", remedy)
    return None


def _absent_filters(dataset: Any) -> list[str]:
    import h5py

    settings = dataset.id.get_create_plist()
    filters = [settings.get_filter(index) for index in range(settings.get_nfilters())]
    absent = [(code, name) for code, _, _, name in filters if not h5py.h5z.filter_avail(code)]
    return [name.decode(errors="replace").partition(";")[0] or f"filter {code}" for code, name in absent]


def read_box(dataset: Any, box: Box) -> np.ndarray:
    """The entries as stored. HDF5 has no decoder of its own for zstd, Blosc and the like."""
    try:
        return dataset[box]
    except OSError:
        if not _absent_filters(dataset):
            raise
    with contextlib.suppress(ImportError):
        importlib.import_module("hdf5plugin")
    if absent := _absent_filters(dataset):
        raise InputError(
            f"{dataset.name} is compressed with {absent[0]}, which this HDF5 library cannot unpack. "
            "Run pip install hdf5plugin, or name the folder of that filter's plug-in in HDF5_PLUGIN_PATH"
        )
    return dataset[box]
