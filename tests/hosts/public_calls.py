"""Every public call, on the ranks of a job across hosts, against NumPy and SciPy on the whole matrices.

The job fails if a public name, a method of a public class or a command was not used.
"""

import contextlib
import functools
import inspect
import io
import json
import os
import socket
import sys
import tracemalloc
from pathlib import Path

import netCDF4
import numpy as np
import scipy.linalg
import scipy.sparse
from mpi4py import MPI

import bgs_mpi
from bgs_mpi.cli import main
from bgs_mpi.cli.dispatch import build_parser
from bgs_mpi.kernels.libraries import instruction_set

world = MPI.COMM_WORLD
used = set()


class Recording:
    """A module that notes which of its names are taken."""

    def __init__(self, module):
        self._module = module

    def __getattr__(self, name):
        used.add(name)
        return getattr(self._module, name)


def record_methods(cls):
    """Have the public methods of a class note their calls, and return their names."""

    def recording(name, function):
        @functools.wraps(function)
        def method(*arguments, **keywords):
            used.add(f"{cls.__name__}.{name}")
            return function(*arguments, **keywords)

        return method

    for name, member in list(vars(cls).items()):
        if not name.startswith("_") and inspect.isfunction(function := getattr(member, "__func__", member)):
            method = recording(name, function)
            setattr(cls, name, method if member is function else type(member)(method))
            yield f"{cls.__name__}.{name}"


bgs = Recording(bgs_mpi)
M, N = 600, 12
X = np.random.default_rng(0).standard_normal((M, N))
WEIGHTS = np.linspace(1, 2, M)
A = scipy.sparse.diags([-2.0, 4.0, -1.0, 0.5], [-1, 0, 1, M // 2], shape=(M, M), format="csr")
# Uneven, and the second of three or more ranks has no rows.
ENDS = np.cumsum([0, *(0 if rank == 1 and world.size > 2 else rank + 2 for rank in range(world.size))])
MINE = slice(*(ENDS[world.rank : world.rank + 2] * M // ENDS[-1]).tolist())
ROWS = MINE.stop - MINE.start


def whole(local):
    return np.concatenate(world.allgather(local))


def close(actual, expected, tolerance=1e-12):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def same_everywhere(small):
    assert len(set(world.allgather(np.asarray(small).tobytes()))) == 1


def assert_factors(matrix, Q, R, weights=1.0, tolerance=1e-12):
    same_everywhere(R)
    close(whole(Q) @ R, matrix, tolerance)
    close(whole(Q).conj().T * weights @ whole(Q), np.eye(len(R)), tolerance)


def refusal(kind, call):
    """The message of an error, which every rank must get."""
    try:
        call()
    except kind as error:
        assert isinstance(error, bgs.Error) and len(set(world.allgather(str(error)))) == 1
        return str(error)
    raise AssertionError(f"no {kind.__name__}")


def command(*arguments, status=0):
    used.add(f"bgs-mpi {arguments[0]}")
    with contextlib.redirect_stdout(io.StringIO()) as report:
        assert main([*map(str, arguments)]) == status
    return world.bcast(report.getvalue())


def check_qr():
    for method in bgs_mpi.methods.METHODS:
        assert_factors(X, *bgs.qr(X[MINE], 4, method=method))
    assert_factors(X + 1j, *bgs.qr(X[MINE] + 1j, 4, method="bcgsi+ls-mp"))
    assert_factors(X, *bgs.qr(X[MINE].astype(np.float32)), tolerance=1e-5)
    assert_factors(X, *bgs.qr(X[MINE], product=WEIGHTS[MINE]), WEIGHTS)
    pivoted = bgs.qr(X[MINE], pivoting=True)
    assert_factors(X[:, pivoted.permutation], *pivoted)
    singular = bgs.qr(np.c_[X, X[:, 0]][MINE], 4)
    assert isinstance(singular, bgs.QRResult) and isinstance(singular.stats, bgs.Stats)
    assert singular.dependent == [N] and isinstance(singular.stats.recoveries[0], bgs.Recovery)


def check_measures():
    skewed = np.linalg.qr(X)[0] + 1e-6 * X
    close(bgs.loss_of_orthogonality(skewed[MINE]), np.linalg.norm(np.eye(N) - skewed.T @ skewed, 2), 1e-9)
    close(bgs.relative_residual(X[MINE], X[MINE], 0.75 * np.eye(N)), 0.25)
    close(bgs.condition_number(X[MINE]), np.linalg.cond(X))


def check_gallery():
    gallery = Recording(bgs.gallery)
    families = {"laeuchli": [1e-3], "rotated_laeuchli": [1e-3], "glued": [2], "monomial": [3], "geometric": [1e3]}
    for name, options in {**families, "piled": [4, 1e3], "gaussian": []}.items():
        make = getattr(gallery, name)
        close(make(M, N, *options), make(M, N, *options, comm=MPI.COMM_SELF)[bgs.local_rows(M)])


def check_basis():
    basis = bgs.Basis(ROWS)
    basis.push(X[MINE, :4])
    basis.flush()
    basis.append(X[MINE, 4:8])
    close(basis.coefficients(X[MINE]), whole(basis.Q).T @ X)
    basis.save("basis.checkpoint")
    even = bgs.local_rows(M)
    resumed = bgs.Basis.load("basis.checkpoint", local_rows=even.stop - even.start)
    resumed.append(X[even, 8:])
    assert_factors(X, resumed.Q, resumed.R)
    assert np.array_equal(bgs.Basis.load("basis.checkpoint", comm=MPI.COMM_SELF).Q, whole(basis.Q))
    refusal(bgs.BreakdownError, lambda: bgs.Basis(ROWS, dependent="raise").append(np.ones((ROWS, 2))))


def check_modes():
    result = bgs.svd(X[MINE])
    assert isinstance(result, bgs.SVDResult)
    close(result.s, scipy.linalg.svdvals(X))
    close(whole(result.U) * result.s @ result.Vh, X)
    pivots = scipy.linalg.qr(whole(result.U).T, pivoting=True)[2]
    assert np.array_equal(bgs.interpolation_rows(result.U), pivots[:N])
    pod = bgs.POD(ROWS, product=WEIGHTS[MINE])
    pod.add(X[MINE, :7])
    pod.save("pod.checkpoint")
    pod = bgs.POD.load("pod.checkpoint", product=WEIGHTS[MINE])
    pod.add(X[MINE, 7:])
    close(pod.result().s, scipy.linalg.svdvals(np.sqrt(WEIGHTS)[:, None] * X), 1e-8)


def check_projection():
    close(bgs.project(X[MINE, :5], X[MINE], product=WEIGHTS[MINE]), X[:, :5].T * WEIGHTS @ X)


def check_checkpoints_with_ids():
    """Nearly every row moves to another host."""
    ids, dealt = 7 * np.arange(M), np.arange(M)[::-1][world.rank :: world.size]
    basis, pod = bgs.Basis(ROWS), bgs.POD(ROWS)
    basis.append(X[MINE])
    basis.save("basis.checkpoint", ids=ids[MINE])
    assert np.array_equal(bgs.Basis.load("basis.checkpoint", ids=ids[dealt]).Q, whole(basis.Q)[dealt])
    pod.add(X[MINE])
    pod.save("pod.checkpoint", ids=ids[MINE])
    close(bgs.POD.load("pod.checkpoint", ids=ids[dealt]).result().U, whole(pod.result().U)[dealt])


def check_solvers():
    fit = bgs.lstsq(X[MINE], WEIGHTS[MINE])
    assert isinstance(fit, bgs.LstsqResult)
    close(fit.x, scipy.linalg.lstsq(X, WEIGHTS)[0])
    operator = bgs.Operator(A[MINE])
    close(whole(operator @ X[MINE]), A @ X)
    for b, step in ((WEIGHTS, 5), (X[:, :2], 1)):
        solution = bgs.gmres(operator, b[MINE], step=step, rtol=1e-12)
        assert isinstance(solution, bgs.GMRESResult) and solution.reason == bgs.Reason.CONVERGED
        close(whole(solution.x), np.linalg.solve(A.toarray(), b), 1e-10)
    krylov = bgs.arnoldi(A[MINE], WEIGHTS[MINE], 6)
    assert isinstance(krylov, bgs.ArnoldiResult)
    close(whole(krylov.V) @ krylov.H, A @ whole(krylov.V)[:, :6])


def check_files():
    for name, load in (("X.npy", np.load), ("X.csv", functools.partial(np.loadtxt, delimiter=","))):
        bgs.write(name, X[MINE])
        assert np.array_equal(load(name), X) and np.array_equal(whole(bgs.read(name)), X)


def check_that_writing_holds_a_bounded_buffer():
    """Rank 0 has no rows here, and every other has 32 MB."""
    local = np.full((2**20 * (world.rank > 0), 4), world.rank + 0.5, order="F")
    tracemalloc.start()
    bgs.write("large.npy", local)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 24e6, peak
    assert np.array_equal(np.load("large.npy", mmap_mode="r")[2**20 * max(world.rank - 1, 0) :][: len(local)], local)


def check_commands():
    bgs.write("X.npy", X[MINE])
    bgs.write("b.npy", WEIGHTS[MINE])
    bgs.write("A.npy", A[MINE].toarray())
    assert json.loads(command("info", "--json"))["ranks"] == world.size
    command("qr", "X.npy", "--q", "Q.npy", "--r", "R.npy")
    close(np.load("Q.npy") @ np.load("R.npy"), X)
    command("svd", "X.npy", "--u", "U.npy", "--s", "s.npy", "--vh", "Vh.npy")
    close(np.load("U.npy") * np.load("s.npy") @ np.load("Vh.npy"), X)
    command("svd", "X.npy", "--u", "modes.nc")
    with netCDF4.Dataset("modes.nc") as file:
        close(np.asarray(file["coefficients"]) @ np.asarray(file["modes"]), X.T)
    command("lstsq", "X.npy", "b.npy", "--x", "fit.npy")
    close(np.load("fit.npy"), scipy.linalg.lstsq(X, WEIGHTS)[0])
    command("solve", "A.npy", "b.npy", "--x", "x.npy")
    close(A @ np.load("x.npy"), WEIGHTS, 1e-6)
    command("stability", "--out", "stability", "laeuchli", "--methods", "auto", "--rows", 40, "--columns", 8)
    assert list(Path("stability").glob("*.csv")) and list(Path("stability").glob("*.png"))


def check_a_folder_that_other_hosts_cannot_see():
    """Every host has a $TMPDIR of its own, under one name."""
    basis, path = bgs.Basis(ROWS), Path(os.environ["TMPDIR"]) / f"local-{world.bcast(os.getpid())}" / "X.npy"
    basis.append(X[MINE])
    for hosts_with_folder in ("host1", "host"):
        if socket.gethostname().startswith(hosts_with_folder):
            path.parent.mkdir(exist_ok=True)
            np.save(path, X[:1])
        world.Barrier()
        for call in (lambda: bgs.write(path, X[MINE]), lambda: basis.save(path)):
            assert "not every rank sees its folder" in refusal(bgs.InputError, call)
        with contextlib.redirect_stderr(io.StringIO()):
            command("qr", "X.npy", "--q", path, status=2)
        world.Barrier()
        assert not path.parent.exists() or (os.listdir(path.parent) == [path.name] and len(np.load(path)) == 1)
        world.Barrier()
    # Checkpoints of one name, which differ from host to host, must not be mixed.
    own = bgs.Basis(M, comm=MPI.COMM_SELF)
    own.append(X + int(socket.gethostname()[-1]))
    own.save(path)
    world.Barrier()
    assert "another file of that name" in refusal(bgs.InputError, lambda: bgs.Basis.load(path))


def check_errors():
    bad = np.where(world.rank == world.size - 1, np.nan, X[MINE])
    assert f"rank {world.size - 1}" in refusal(bgs.InputError, lambda: bgs.qr(bad))
    assert issubclass(bgs.LaunchError, bgs.Error)  # check_hosts.py provokes it


def bytes_received():
    return int(Path("/sys/class/net/eth0/statistics/rx_bytes").read_text())


def abort(*failure):
    sys.__excepthook__(*failure)
    world.Abort(1)


if __name__ == "__main__":
    sys.excepthook = abort
    public = {*bgs_mpi.__all__, *bgs_mpi.gallery.__all__}
    for cls in (bgs_mpi.Basis, bgs_mpi.POD):
        public.update(record_methods(cls))
    (commands,) = (action.choices for action in build_parser()._actions if isinstance(action.choices, dict))
    public.update(f"bgs-mpi {name}" for name in commands)
    before = bytes_received()
    for name, check in list(globals().items()):
        if name.startswith("check_"):
            check()
    assert public <= used, f"{Path(__file__).name} does not cover {sorted(public - used)}"
    places = world.gather(
        {"host": socket.gethostname(), "isa": instruction_set(), "received": bytes_received() - before}
    )
    if world.rank == 0:
        print(json.dumps({"mpi": MPI.get_vendor()[0], "ranks": places}))
