"""Does gmres solve what SciPy's solves, and what do long steps cost? Prints the counts of docs/gmres.md.

python benchmarks/hard_systems.py [--systems 240] [--data FOLDER_WITH_SQUARE_MATRICES]
"""

import argparse
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, gmres, spilu

import bgs_mpi as bgs

STEPS = (1, 5, 10)
KINDS = ("rows", "columns", "graded", "penalized", "consistent", "inconsistent")
FILES = ("fs_760_1", "jpwh_991", "orsirr_1", "young1c", "bcsstk03", "fs_183_6", "hangGlider_2")


class System(NamedTuple):
    name: str
    A: sp.csr_array
    b: np.ndarray
    M: Callable[[np.ndarray], np.ndarray] | None
    rtol: float
    restart: int
    is_singular: bool = False


def preconditioner(A: sp.csr_array, name: str) -> Callable[[np.ndarray], np.ndarray] | None:
    if name == "jacobi":
        return sp.csr_array(sp.diags(1 / A.diagonal())).__matmul__
    try:
        return spilu(sp.csc_matrix(A), drop_tol=1e-3, fill_factor=10).solve if name == "ilu" else None
    except RuntimeError:  # on some scalings a pivot vanishes, and then both solvers go without
        return None


def seeded(seed: int) -> System:
    """Convection-diffusion on a line or a square, scaled over up to 12 digits, penalized, or with no boundary."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    is_square, is_singular = rng.random() < 0.6, kind.endswith("consistent")
    k, drift = int(rng.integers(4, 17) if is_square else rng.integers(5, 50)), rng.choice([0, 0, 0.2, 0.6])
    line = sp.diags([-1 - drift, 2, -1 + drift], [-1, 0, 1], shape=(k, k))
    A = sp.csr_array(sp.kronsum(line, line) if is_square else line)
    n, digits = A.shape[0], rng.uniform(3, 12)
    b = np.ones(n) if rng.random() < 0.3 and not is_singular else rng.standard_normal(n)
    scales = sp.diags(10 ** (digits * (rng.random(n) if rng.random() < 0.5 else rng.random(n) < 0.5)))
    if kind == "rows":
        A = scales @ A
    elif kind == "columns":
        A = A @ scales
    elif kind == "graded":
        A = scales.sqrt() @ A @ scales.sqrt()
    elif kind == "penalized":
        A = A + sp.diags(10 ** rng.uniform(6, 16) * (np.arange(n) < (k if is_square else 1)))
    else:
        A = (A - sp.diags(A @ np.ones(n))) * rng.uniform(0.1, 10)
        b = A @ b + (kind == "inconsistent") * 10 ** rng.uniform(-7, 0)
    if rng.random() < 0.15:
        A, b = A * (0.6 + 0.8j), b * (1 + 1j * (not is_singular) * rng.random(n))
    A, name = sp.csr_array(A), str(rng.choice(["plain", "plain", "jacobi"] + ["ilu"] * (not is_singular)))
    rtol, restart = float(rng.choice([1e-4, 1e-8])), int(rng.choice([20, 30, 60]))
    return System(f"seed {seed}, {kind}, {name}", A, b, preconditioner(A, name), rtol, restart, is_singular)


def from_files(folder: Path) -> Iterator[System]:
    for file in FILES:
        A = sp.csr_array(scipy.io.mmread(next(folder.glob(f"{file}.mtx*"))))
        sides = {"A·1": A @ np.ones(A.shape[0]), "random": np.random.default_rng(0).standard_normal(A.shape[0])}
        for name in ("plain", "ilu"):
            M = preconditioner(A, name)
            yield from (
                System(f"{file}, {side}, {name}", A, b.astype(A.dtype), M, 1e-8, 60) for side, b in sides.items()
            )


def residual(system: System, x: np.ndarray) -> float:
    return float(np.linalg.norm(system.b - system.A @ x) / np.linalg.norm(system.b))


def scipy_solves(system: System, maxiter: int) -> bool:
    """With a digit to spare, and with M on the right, where we have it."""
    _, A, b, M, rtol, restart, _ = system
    M = M or np.asarray
    AM = LinearOperator(A.shape, lambda v: A @ M(v), dtype=A.dtype)
    with np.errstate(all="ignore"):
        y, _ = gmres(AM, b, rtol=rtol / 10, restart=restart, maxiter=maxiter // min(restart, len(b)))
        return residual(system, M(y)) <= rtol / 10


def solve(system: System, maxiter: int) -> list[bgs.GMRESResult]:
    """At each of STEPS."""
    _, A, b, M, rtol, restart, _ = system
    return [bgs.gmres(A, b, M=M, rtol=rtol, restart=restart, maxiter=maxiter, step=step) for step in STEPS]


def exceptions(system: System, results: list[bgs.GMRESResult], is_solvable: bool) -> Iterator[tuple[str, str]]:
    """Each promise that the results break, with the details."""
    first = results[0]
    least_norm = np.linalg.norm(np.linalg.lstsq(system.A.toarray(), system.b, 1e-12)[0]) if system.is_singular else 0
    for step, result in zip(STEPS, results, strict=True):
        where = f"{system.name}, step {step}"
        if is_solvable and not residual(system, result.x) <= 1.001 * system.rtol:
            yield "unsolved", f"{where}: {result.reason.value} at {result.residuals[0]:.1e} after {result.iterations}"
        if system.is_singular and np.linalg.norm(result.x) > 1e4 * (least_norm + np.linalg.norm(system.b)):
            yield "x blown up", f"{where}: {np.linalg.norm(result.x):.1e} against {least_norm:.1e}"
        if first.converged and result.iterations > 1.5 * first.iterations + 20:
            yield "more iterations", f"{where}: {result.iterations} against {first.iterations}"
        if first.converged and result.stats.syncs > first.stats.syncs + 10:
            yield "more synchronizations", f"{where}: {result.stats.syncs} against {first.stats.syncs}"


def report(title: str, systems: Iterator[System], maxiter: int) -> None:
    count, solvable, solved, found = 0, 0, np.zeros(len(STEPS), int), []
    rates: list[list[float]] = []
    for system in systems:
        is_solvable, results = scipy_solves(system, maxiter), solve(system, maxiter)
        count, solvable = count + 1, solvable + is_solvable
        solved += [result.converged for result in results]
        found += exceptions(system, results, is_solvable)
        if results[0].iterations >= 100:
            rates.append([result.stats.syncs / result.iterations for result in results])
    print(f"{title}: {count} systems. SciPy solves {solvable}; steps {STEPS} solve {solved.tolist()}")
    for name, summary in (("median", statistics.median), ("most", max)) if rates else ():
        figures = ", ".join(f"{summary(column):.2f}" for column in zip(*rates, strict=True))
        print(f"  synchronizations per iteration in {len(rates)} long runs, {name}: {figures}")
    for promise, details in sorted(found):
        print(f"  {promise}: {details}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=240, help="how many of the seeded family")
    parser.add_argument("--data", type=Path, help=f"a folder with {', '.join(FILES)} in Matrix Market files")
    args = parser.parse_args()
    report("seeded", map(seeded, range(args.systems)), maxiter=1500)
    if args.data:
        report("files", from_files(args.data), maxiter=3000)


if __name__ == "__main__":
    main()
