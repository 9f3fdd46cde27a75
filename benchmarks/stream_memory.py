"""Peak memory per rank of `bgs-mpi svd --u modes.nc` on a masked field, with and without --stream.

    python benchmarks/stream_memory.py [--snapshots 250 1000 2000] [--ranks 2] [--folder DIR]

Needs netCDF4, and 0.26 MB of disk space for each snapshot. MPIEXEC names another launcher.
"""

import argparse
import json
import os
import resource
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

GRID, PATTERNS, NOISE, MODES = (180, 360), 30, 0.3, 10
SNAPSHOTS_PER_WRITE = 50


def write_field(path: Path, snapshots: int) -> None:
    """Random patterns of falling strength under noise, with 30% land."""
    import netCDF4

    random = np.random.default_rng(0)
    patterns = random.standard_normal((PATTERNS, *GRID), np.float32)
    patterns[:, random.random(GRID) < 0.3] = np.nan
    with netCDF4.Dataset(path, "w") as file:
        for name, size in zip(("time", "lat", "lon"), (None, *GRID), strict=True):
            file.createDimension(name, size)
        field = file.createVariable("sst", "f4", ("time", "lat", "lon"))
        for start in range(0, snapshots, SNAPSHOTS_PER_WRITE):
            count = min(SNAPSHOTS_PER_WRITE, snapshots - start)
            strengths = (random.standard_normal((count, PATTERNS)) * 0.8 ** np.arange(PATTERNS)).astype(np.float32)
            noise = NOISE * random.standard_normal((count, *GRID), np.float32)
            field[start : start + count] = np.ma.masked_invalid(285 + np.tensordot(strengths, patterns, 1) + noise)


def run_job(arguments: list[str]) -> None:
    """One rank's part. After the report, rank 0 prints the largest peak of any rank, in bytes."""
    from bgs_mpi import cli
    from bgs_mpi.comm import Communicator

    if status := cli.main(arguments):
        sys.exit(status)
    comm = Communicator()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    peak = max(comm.allgather(peak))
    if comm.rank == 0:
        print(peak)


def measure(path: Path, ranks: int, *options: str) -> tuple[float, np.ndarray]:
    """Megabytes, and the shares of the variance."""
    launcher = shlex.split(os.environ.get("MPIEXEC", str(Path(sys.executable).with_name("mpiexec"))))
    job = ["svd", str(path), "--snapshot-axis", "0", "--center", "--modes", str(MODES), "--json", *options]
    command = [*launcher, "-n", str(ranks), sys.executable, __file__, "--job", *job, "--u", f"{path.parent}/modes.nc"]
    output = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True, check=True).stdout
    report, peak = output.splitlines()
    return int(peak) / 1e6, np.array(json.loads(report)["variance_shares"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--snapshots", type=int, nargs="+", default=[250, 1000, 2000])
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--folder", help="where to put the temporary files")
    parser.add_argument("--job", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        run_job(args.job)
        return
    print("| snapshots | file | at once | `--stream` | largest difference of a share |")
    print("|---" * 5 + "|")
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        for snapshots in args.snapshots:
            write_field(path := Path(folder, "sst.nc"), snapshots)
            (whole, exact), (streamed, shares) = measure(path, args.ranks), measure(path, args.ranks, "--stream")
            sizes = " | ".join(f"{size:,.0f} MB" for size in (path.stat().st_size / 1e6, whole, streamed))
            print(f"| {snapshots:,} | {sizes} | {np.abs(shares - exact).max():.0e} |", flush=True)


if __name__ == "__main__":
    main()
