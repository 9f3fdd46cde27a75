"""Threads within a rank. The tests pretend that there are many cores."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from checks import DTYPES, G, limit, loss
from threadpoolctl import threadpool_limits

import bgs_mpi as bgs
from bgs_mpi.calls import control_groups, cores, threads
from bgs_mpi.kernels import libraries

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs /proc"),
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
]


def in_child(work):
    """Whether `work` returns something true after a fork. The fork also ends the parent's helpers."""
    if child := os.fork():
        return os.waitpid(child, 0)[1] == 0
    try:
        os._exit(not work())
    finally:
        os._exit(2)


def helpers():
    return sum((task / "comm").read_text() == "bgs-mpi\n" for task in Path("/proc/self/task").iterdir())


@pytest.fixture
def many_cores(monkeypatch):
    monkeypatch.setattr(threads, "share_of_cores", lambda: 5)


def on_each_count(work):
    """The result, whose bits must be the same on any number of threads."""
    results = []
    for count in (1, 2, 5):
        with threadpool_limits(count):
            results.append(work())
    assert helpers() > 0
    assert len({b"".join(array.tobytes("A") for array in result) for result in results}) == 1
    return results[0]


@pytest.mark.usefixtures("many_cores")
@pytest.mark.parametrize(
    ("dtype", "method", "order"),
    [*((dtype, "auto", "F") for dtype in DTYPES), (float, "bcgsi+ls-mp", "C"), (complex, "bcgsi+ls-mp", "C")],
)
def test_factors_do_not_depend_on_the_threads(dtype, method, order):
    X = np.asarray(G(30_011, 24, dtype=dtype), order=order)
    Q, R = on_each_count(lambda: tuple(bgs.qr(X, method=method, block_size=8)))
    assert loss(Q) <= limit(Q.dtype)
    assert np.abs(X - Q @ R).max() <= 10 * limit(Q.dtype)


@pytest.mark.usefixtures("many_cores")
def test_the_undoing_of_a_sketch_does_not_depend_on_the_threads():
    X = 1e-9 * G(30_000, 64)
    X[15_000:15_008], X[15_512:15_520] = G(8, 64), G(8, 64, 1)
    work = np.empty_like(X, order="F")  # always the same, since tiles start at a cache line

    def factor():
        work[...] = X
        result = bgs.qr(work, overwrite=True)
        assert any("sketch" in reason for _, reason in result.stats.recoveries)
        return result.Q.copy(), result.R

    Q, R = on_each_count(factor)
    assert loss(Q) <= limit(Q.dtype)
    assert np.abs(X - Q @ R).max() <= 10 * limit(Q.dtype)


@pytest.mark.usefixtures("many_cores")
def test_sparse_products_and_solves_do_not_depend_on_the_threads():
    n, rng = 60_000, np.random.default_rng(0)
    entries = (rng.random(9 * n), rng.integers(0, n, 9 * n), np.arange(0, 9 * n + 1, 9))
    matrix, X = sp.csr_array(entries, (n, n)) + 9 * sp.eye(n), G(n, 2)
    A = bgs.Operator(matrix)
    Y, x = on_each_count(lambda: (A @ X, bgs.gmres(A, X[:, 0], step=3, rtol=1e-6).x))
    np.testing.assert_allclose(Y, matrix @ X, atol=1e-13)
    np.testing.assert_allclose(matrix @ x, X[:, 0], atol=1e-4)


@pytest.mark.usefixtures("many_cores")
@pytest.mark.parametrize("order", "CF")
def test_every_thread_reports_bad_input(order):
    for row, column in ((0, 0), (33_333, 1), (50_000, 4), (99_999, 5)):
        X = np.ones((100_000, 6), order=order)
        X[row, column] = np.nan
        with threadpool_limits(4):
            with pytest.raises(bgs.InputError, match=f"column {column} "):
                bgs.qr(X)
            with pytest.raises(bgs.InputError, match="not finite"):
                bgs.Operator(X)


@pytest.mark.usefixtures("many_cores")
def test_only_large_work_starts_threads_and_a_fork_is_safe():
    X = G(70_000, 32)

    def helpers_after(rows, count):
        with threadpool_limits(count):
            basis = bgs.Basis(rows)
            basis.push(X[:rows])
            basis.flush()
        return helpers()

    assert helpers_after(70_000, 2) > 0
    assert in_child(lambda: helpers() == 0 and helpers_after(70_000, 2) == 1)
    cases = [(500, 5), (70_000, 1), (70_000, 3), (70_000, 9)]
    assert [helpers_after(*case) for case in cases] == [0, 0, 2, 4]


def test_several_python_threads_share_the_helpers(monkeypatch):
    monkeypatch.setattr(libraries, "_thread_counter", lambda: 3)
    X = G(20_000, 32)
    with ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(lambda _: bgs.qr(X).Q.tobytes("F"), range(6)))) == 1


def test_an_interrupt_while_the_threads_are_counted_is_not_lost(monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr(libraries, "_thread_counter", interrupt)
    with pytest.raises(KeyboardInterrupt):
        bgs.qr(np.eye(100_000, 8))


ALL, SOCKET = range(16), range(8)
V1 = {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000", "cpu/job/cpu.cfs_period_us": "50000"}


@pytest.mark.parametrize(
    ("masks", "control_files", "share"),
    [
        ([ALL], {}, 16),
        ([range(3)], {}, 3),
        ([ALL] * 3, {}, 5),
        ([ALL] * 17, {}, 1),
        ([range(4)] * 4, {}, 1),
        ([range(4), range(4, 8), range(8, 12)], {}, 4),
        ([SOCKET, range(8, 16)] * 2, {}, 4),
        ([SOCKET, SOCKET, SOCKET, range(8, 16)], {}, 2),
        ([ALL], {"job/step/cpu.max": "max 100000", "job/cpu.max": "350000 100000"}, 3),
        ([ALL], {"cpu.max": "50000 100000"}, 1),
        ([SOCKET, range(8, 16)], {**V1, "cpu/job/cpu.cfs_quota_us": "200000"}, 2),
    ],
)
@pytest.mark.parametrize("wrapped", [False, True])
def test_share_of_cores(tmp_path, monkeypatch, masks, control_files, share, wrapped):
    """A launcher, process 1, has started a child for each mask. The first is this rank, or a script that runs it."""
    me, affinities = 99 if wrapped else 10, dict(enumerate(masks, 10))
    files = {f"proc/{child}/stat": f"{child} (a) b) S 1 0 0" for child in affinities}
    files |= {"proc/99/stat": "99 (python) R 10 0 0"} if wrapped else {}
    files |= {"proc/self/cgroup": "3:cpuset:/\n2:cpu,cpuacct:/job\n0::/job/step\n"}
    for name, text in (files | {f"cgroup/{name}": text for name, text in control_files.items()}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "PROC", tmp_path / "proc")
    monkeypatch.setattr(control_groups, "MEMBERSHIP", tmp_path / "proc/self/cgroup")
    monkeypatch.setattr(control_groups, "ROOT", tmp_path / "cgroup")
    monkeypatch.setattr(cores, "ranks_on_node", lambda: len(masks))
    monkeypatch.setattr(cores, "_share", cores._share.__wrapped__)
    monkeypatch.setattr(os, "getpid", lambda: me)
    monkeypatch.setattr(os, "cpu_count", lambda: 16)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(affinities.get(process, masks[0])))
    assert cores.share_of_cores() == share


@pytest.mark.mpi
def test_the_ranks_of_this_job_do_not_oversubscribe_the_node(comm):
    with threadpool_limits(8):
        used = comm.allreduce(threads.kernel_threads())
    available = set().union(*comm.allgather(os.sched_getaffinity(0)))
    assert used <= max(comm.size, len(available))
