"""Is block GMRES backward stable with one synchronization per iteration? Prints the table of docs/gmres.md.

python benchmarks/backward_error.py FOLDER_WITH_THE_MATRICES
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
import scipy.sparse.linalg

import bgs_mpi as bgs

MATRICES = ("fs_760_1", "jpwh_991", "fs_183_6")
METHODS = ("auto", "bcgsi+", "bcgsi+ls", "bcgsi+ls-mp")


def best_without_restart(A: scipy.sparse.csr_array, B: np.ndarray, method: str) -> str:
    """The least backward error of the worst column, over all lengths of a first cycle."""
    best = (np.inf, 0, 0)
    for length in range(1, len(B) // B.shape[1] + 2):
        result = bgs.gmres(A, B, rtol=0, restart=length, maxiter=length, method=method)
        if result.cycles > 1 or result.iterations < length:
            break
        sizes = scipy.sparse.linalg.norm(A) * np.linalg.norm(result.x, axis=0) + np.linalg.norm(B, axis=0)
        error = (np.linalg.norm(B - A @ result.x, axis=0) / sizes).max()
        if error < best[0] / 1.5:
            best = (error, length, result.stats.syncs)
    return "{:.0e} ({} / {})".format(*best)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    print("| matrix | " + " | ".join(f"`{method}`" for method in METHODS) + " |\n" + "|---" * 5 + "|")
    for name in MATRICES:
        A = scipy.sparse.csr_array(scipy.io.mmread(folder / f"{name}.mtx"))
        B = 1 + 1e-7 * np.random.default_rng(0).standard_normal((A.shape[0], 4))
        print(f"| {name} | " + " | ".join(best_without_restart(A, B, method) for method in METHODS) + " |", flush=True)


if __name__ == "__main__":
    main()
