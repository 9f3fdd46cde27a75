"""Peak memory per rank while a large .npy or HDF5 file is read, factorized and written.

    python benchmarks/file_memory.py [--gigabytes 2] [--ranks 1 2 4] [--folder DIR]

Needs h5py, and free disk space for three times the file's size. MPIEXEC names another launcher.
"""

import argparse
import os
import resource
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

COLUMNS = 32
ROWS_PER_WRITE = 100_000
JOBS = {"start": "start-up alone", "copy": "read X, write it", "qr": "bgs-mpi qr --q"}


def write_inputs(folder: Path, rows: int) -> list[Path]:
    import h5py

    random, paths = np.random.default_rng(0), [folder / "X.npy", folder / "X.h5"]
    with paths[0].open("wb") as npy, h5py.File(paths[1], "w") as hdf5:
        np.lib.format.write_array_header_1_0(npy, {"descr": "<f8", "fortran_order": False, "shape": (rows, COLUMNS)})
        dataset = hdf5.create_dataset("X", (rows, COLUMNS), "<f8")
        for start in range(0, rows, ROWS_PER_WRITE):
            block = random.random((min(ROWS_PER_WRITE, rows - start), COLUMNS))
            npy.write(block.astype("<f8").data)
            dataset[start : start + len(block)] = block
    return paths


def run_job(job: str, path: Path) -> None:
    """One rank's part. Rank 0's last line is the largest peak of any rank, in bytes."""
    from bgs_mpi import cli
    from bgs_mpi.comm import Communicator
    from bgs_mpi.io import MatrixFile, Outputs

    comm, result = Communicator(), path.with_name("Q.npy")
    if job == "copy":
        with Outputs([result], comm) as outputs:
            outputs.write_rows(result, MatrixFile(str(path), comm).read_dense())
    elif job == "qr" and (status := cli.main(["qr", str(path), "--q", str(result), "--no-progress"])):
        sys.exit(status)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    peak = max(comm.allgather(peak))
    if comm.rank == 0:
        result.unlink(missing_ok=True)
        print(peak)


def peak_gigabytes(job: str, path: Path, ranks: int) -> float:
    launcher = shlex.split(os.environ.get("MPIEXEC", str(Path(sys.executable).with_name("mpiexec"))))
    command = [*launcher, "-n", str(ranks), sys.executable, __file__, "--job", job, str(path)]
    output = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True, check=True).stdout
    return int(output.split()[-1]) / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--gigabytes", type=float, default=2, help="the size of the file")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--folder", help="where to put the temporary files")
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        run_job(args.job[0], Path(args.job[1]))
        return
    rows = round(args.gigabytes * 1e9 / (8 * COLUMNS))
    print(f"Peak resident memory of the largest rank in GB, for {rows} x {COLUMNS} float64\n")
    print("| file | ranks | one rank's rows |", " | ".join(JOBS.values()), "|")
    print("|---" * (3 + len(JOBS)) + "|")
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        for path in write_inputs(Path(folder), rows):
            for ranks in args.ranks:
                sizes = [args.gigabytes / ranks, *(peak_gigabytes(job, path, ranks) for job in JOBS)]
                print(f"| {path.suffix} | {ranks} |", " | ".join(f"{size:.2f}" for size in sizes), "|", flush=True)


if __name__ == "__main__":
    main()
