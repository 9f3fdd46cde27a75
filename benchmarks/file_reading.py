"""Time and peak memory of bgs.read on one rank, at a usual size and at ten times that, beside other readers.

    python benchmarks/file_reading.py [--only WORD] [--folder DIR]

Needs h5py and netCDF4, and 2 GB of free disk space. Each figure comes from a process of its own, with the file in the
page cache. The time is the least of up to three reads, and leaves out imports.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse

import bgs_mpi as bgs

RANDOM = np.random.default_rng(0)
SNAPSHOT = (50, 40)


def stencil(entries: int) -> scipy.sparse.csr_matrix:
    n = entries // 5
    return scipy.sparse.diags([*RANDOM.standard_normal((5, n))], [-300, -1, 0, 1, 300], (n, n), "csr")


def r_table(path: Path, scale: int) -> str:
    block = [",".join(f"{x:.15g}" for x in row) for row in RANDOM.standard_normal((10_000, 10))]
    with path.open("w") as file:
        print('""', *(f'"V{k}"' for k in range(10)), sep=",", file=file)
        file.writelines(f'"{k + 1}",{block[k % len(block)]}\n' for k in range(105_000 * scale))
    return str(path)


def matrix_market(path: Path, scale: int) -> str:
    scipy.io.mmwrite(path, stencil(500_000 * scale))
    return str(path)


def harwell_boeing(path: Path, scale: int) -> str:
    scipy.io.hb_write(path, stencil(50_000 * scale).tocsc())
    return str(path)


def petsc(path: Path, scale: int) -> str:
    A = stencil(5_000_000 * scale)
    with path.open("wb") as file:
        for part in ([1211216, *A.shape, A.nnz], np.diff(A.indptr), A.indices):
            np.array(part, ">i4").tofile(file)
        A.data.astype(">f8").tofile(file)
    return str(path)


def netcdf(path: Path, scale: int) -> str:
    import netCDF4

    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        axes = [file.createDimension(*axis).name for axis in [("time", None), ("y", 500), ("x", 200)]]
        u = file.createVariable("u", "i2", axes)
        u.scale_factor = 0.001
        for step in range(50 * scale):
            u[step] = RANDOM.random((500, 200))
    return str(path)


def files(path: Path, scale: int) -> str:
    for k in range(1000 * scale):
        np.save(path.with_stem(f"u{k}"), RANDOM.random(SNAPSHOT))
    return str(path.with_stem("u*"))


def group(path: Path, scale: int) -> str:
    with h5py.File(path, "w") as file:
        file.update({f"u/{k}": RANDOM.random(SNAPSHOT) for k in range(1000 * scale)})
    return f"{path}:u"


READERS = {
    "bgs.read": lambda name: bgs.read(name, snapshot_axis=0 if name.endswith(".nc") else None),
    "numpy.loadtxt": lambda name: np.loadtxt(name, delimiter=",", skiprows=1, usecols=range(1, 11)),
    "scipy.io.mmread": scipy.io.mmread,
}
CASES = {
    "CSV as R writes it, 20 MB": (r_table, ".csv", "numpy.loadtxt"),
    "Matrix Market, 500,000 entries": (matrix_market, ".mtx", "scipy.io.mmread"),
    "Harwell-Boeing, 50,000 entries": (harwell_boeing, ".rua", None),
    "PETSc, 5 million entries": (petsc, ".petsc", None),
    "packed netCDF, 50 snapshots of 100,000": (netcdf, ".nc", None),
    "1,000 `.npy` files of 2,000": (files, ".npy", None),
    "1,000 HDF5 datasets of 2,000": (group, ".h5", None),
}


def report_one(reader: str, name: str) -> None:
    from bgs_mpi import kernels, read  # noqa: F401

    bgs.local_rows(1)  # starts MPI
    seconds = []
    while len(seconds) < 3 and sum(seconds) < 2:
        started = time.perf_counter()
        READERS[reader](name)
        seconds.append(time.perf_counter() - started)
    print(
        min(seconds), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 976.6)
    )


def job(*arguments: object) -> str:
    """A child's peak memory starts from its parent's, so the parent does no work itself."""
    command = [sys.executable, __file__, *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", default="", help="the cases with this in their name")
    parser.add_argument("--folder", help="where to put the temporary files")
    parser.add_argument("--write", nargs=3, help=argparse.SUPPRESS)
    parser.add_argument("--read", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.write:
        write, suffix, _ = CASES[args.write[0]]
        print(write(Path(args.write[1], f"input{suffix}"), int(args.write[2])))
    elif args.read:
        report_one(*args.read)
    else:
        print("| input | reader | as given | ten times as large |\n|---|---|---|---|")
        for case in (case for case in CASES if args.only in case):
            cells = {reader: [] for reader in filter(None, ("bgs.read", CASES[case][2]))}
            for scale in (1, 10):
                with tempfile.TemporaryDirectory(dir=args.folder) as folder:
                    name = job("--write", case, folder, scale)
                    for reader, row in cells.items():
                        seconds, megabytes = map(float, job("--read", reader, name).split())
                        row.append(f"{seconds:.2f} s, {megabytes:.0f} MB")
            for reader, row in cells.items():
                print(f"| {case} | `{reader}` |", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
