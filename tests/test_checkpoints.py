"""Saving a Basis or a POD, and going on from the file."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from checks import DTYPES, G, assert_factors, column_residual, loss, mine, same_error, whole
from launching import run_python
from snapshots import assert_near_optimal, mass, pulses, root, streamed

import bgs_mpi as bgs
from bgs_mpi.io import memory, row_ids

mpi = pytest.mark.mpi
SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture
def path(comm, tmp_path):
    yield comm.bcast(tmp_path) / "state.checkpoint"
    comm.Barrier()


def basis_of(X, comm, counts=None, **options):
    local = mine(X, comm, counts)
    basis = bgs.Basis(len(local), dtype=X.dtype, **options)
    for start in range(0, X.shape[1], 3):
        basis.push(local[:, start : start + 3])
    return basis


@mpi
@pytest.mark.parametrize(("dtype", "method"), list(zip(DTYPES, ["auto", "bmgs", "bcgsi+ls-mp", "auto"], strict=True)))
def test_a_basis_goes_on_with_another_split(comm, path, dtype, method, monkeypatch):
    monkeypatch.setattr(memory, "CHUNK_BYTES", 200)
    X = G(40, 14, dtype=dtype)
    basis = basis_of(X[:, :8], comm, (30, 0, 3), method=method)
    basis.save(path)
    assert np.array_equal(bgs.Basis.load(path).Q, basis.Q)
    resumed = bgs.Basis.load(str(path), local_rows=len(mine(X, comm)))
    assert np.array_equal(whole(resumed.Q, comm), whole(basis.Q, comm))
    assert np.array_equal(resumed.R, basis.R)
    resumed.append(mine(X, comm)[:, 8:])
    assert_factors(X, resumed.Q, resumed.R, comm)
    assert os.listdir(path.parent) == [path.name]


@mpi
@pytest.mark.parametrize("policy", ["replace", "drop"])
def test_dependence_tolerance_and_scaling_survive(comm, path, policy):
    X = G(30, 12)
    X[:, 2], X[:, 4], X[:, 7], X[:, 10] = X[:, 0], 0, 0, X[:, 1] + 1e-7 * X[:, 10]
    basis = basis_of(X[:, :6] * np.logspace(-250, 250, 6), comm, dependent=policy, tol=1e-5)
    basis.save(path)
    resumed = bgs.Basis.load(path)
    assert (resumed.rank, resumed.dependent) == (4, [2, 4])
    # The direction that replaced a dependent column is itself no dependent column.
    X[:, 8] = whole(basis.Q, comm)[:, 2] if policy == "replace" else X[:, 8]
    resumed.append(mine(X, comm)[:, 6:])
    assert resumed.dependent == [2, 4, 7, 10]
    Q = whole(resumed.Q, comm)
    X[:, :6] *= np.logspace(-250, 250, 6)
    assert loss(Q) < 1e-14
    assert column_residual(X, Q, resumed.R) < (1e-14 if policy == "replace" else 1e-5)


@mpi
@pytest.mark.parametrize(("rtol", "scale"), [(1e-2, 1), (1e-12, 1e-200)])
def test_a_pod_meets_its_bounds_after_moving_between_numbers_of_ranks(comm, path, rtol, scale):
    from mpi4py import MPI

    X, B = pulses(90, 200), mass(90)
    pod = bgs.POD(len(mine(X, comm)), rtol=rtol, product=mine(B, comm))
    pod.add(scale * mine(X, comm)[:, :75])
    pod.save(path)
    if comm.rank == 0:
        alone = bgs.POD.load(path, product=B.toarray(), comm=MPI.COMM_SELF)
        alone.add(scale * X[:, 75:140])
        alone.save(path)
    pod = bgs.POD.load(path, product=bgs.Operator(mine(B, comm, (50, 0, 7))))
    pod.add(scale * mine(X, comm, (50, 0, 7))[:, pod.snapshots :])
    result = pod.result()
    assert_near_optimal(X, result, rtol, comm, root(B))
    U, s, _ = bgs.svd(mine(X, comm), modes=3, product=mine(B, comm))
    assert result.s[:3] / scale == pytest.approx(s, rel=rtol)
    assert np.abs(whole(result.U[:, :3], comm) - whole(U, comm)).max() < 100 * rtol


@mpi
def test_empty_objects_and_their_options(comm, path):
    bgs.POD(5, modes=2, dtype=np.complex64).save(path)
    pod = bgs.POD.load(path)
    pod.add(G(5, 4, dtype=np.complex64))
    assert pod.result().U.shape == (5, 2)
    bgs.Basis(5, dependent="raise").save(path)
    same_error(comm, bgs.BreakdownError, lambda: bgs.Basis.load(path).append(np.ones((5, 2))))


@mpi
def test_a_product_is_known_in_any_form_and_any_other_is_refused(comm, path):
    weights, X = np.logspace(0, -12, 30), np.eye(30, 4)  # nothing in Q would show a change of the last weights
    basis_of(X, comm, product=mine(weights, comm)).save(path)
    diagonal = scipy.sparse.diags(weights * (1 + 1e-15), format="csr")
    for product in (mine(weights, comm), mine(diagonal, comm), lambda block: mine(weights, comm)[:, None] * block):
        assert bgs.Basis.load(path, product=product).rank == 4
    changed = np.r_[weights[:-1], weights[-1] * (1 + 1e-9)]
    for product in (None, mine(changed, comm), mine(mass(30), comm)):
        assert "saved with a" in same_error(comm, bgs.InputError, lambda p=product: bgs.Basis.load(path, product=p))
    assert "KeyError" in same_error(comm, bgs.Error, lambda: bgs.Basis.load(path, product=lambda block: {}[0]))
    basis_of(X, comm).save(path)
    assert bgs.Basis.load(path, product=mine(np.ones(30), comm)).rank == 4
    assert "without" in same_error(comm, bgs.InputError, lambda: bgs.Basis.load(path, product=mine(weights, comm)))


@mpi
@pytest.mark.ranks(1, 3)
def test_damage_anywhere_is_refused(comm, path):
    weights = np.ones(len(mine(np.ones(60), comm)))
    basis_of(G(60, 6), comm, product=weights).save(path)
    sound = path.read_bytes()
    flipped = [
        sound[:i] + bytes([sound[i] ^ 1]) + sound[i + 1 :] for i in (0, 8, 12, 19, 20, *range(99, len(sound), 401))
    ]
    for content in (b"", sound[:30], sound[:-1], sound + b"\0", *flipped):
        comm.Barrier()
        if comm.rank == 0:
            path.write_bytes(content)
        message = same_error(comm, bgs.InputError, lambda: bgs.Basis.load(path, product=weights))
        assert "damaged" in message or "format version" in message


@mpi
def test_bad_arguments_and_a_failed_save_lose_nothing(comm, path, monkeypatch):
    X = G(20, 6)
    basis = basis_of(X[:, :3], comm)
    basis.save(path)
    basis.append(mine(X, comm)[:, 3:])
    for call, words in [
        (lambda: bgs.POD.load(path), "of a Basis"),
        (lambda: bgs.Basis.load(path, local_rows=21), "20 rows"),
        (lambda: bgs.Basis.load(path, local_rows=-1), "local_rows"),
        (lambda: bgs.Basis.load(path.parent / "missing"), "No such file"),
        (lambda: bgs.Basis.load(None), "path"),
        (lambda: basis.save(f"{path}\0"), "name of a file"),
        (lambda: basis.save(path.parent), "folder"),
        (lambda: basis.save(path.parent / "missing" / "x"), "no folder"),
        *[(lambda: basis.save(f"{path}{comm.rank}"), "disagree on the path")] * (comm.size > 1),
    ]:
        assert words in same_error(comm, bgs.InputError, call)

    def disk_is_full(descriptor):
        raise OSError(28, "No space left on device")

    if comm.rank == comm.size - 1:
        monkeypatch.setattr(os, "fsync", disk_is_full)
    assert "No space" in same_error(comm, bgs.InputError, lambda: basis.save(path))
    assert (bgs.Basis.load(path).rank, basis.rank) == (3, 6)
    assert os.listdir(path.parent) == [path.name]


@mpi
def test_samples_of_format_version_1(comm):
    """Both were written on two ranks, after the first half of these columns."""
    X, weights = pulses(24, 12, 0.3), np.linspace(1, 2, 24)
    basis = bgs.Basis.load(SAMPLES / "basis-v1.checkpoint")
    basis.append(mine(X, comm)[:, 6:])
    assert_factors(X, basis.Q, basis.R, comm)
    pod = bgs.POD.load(SAMPLES / "pod-v1.checkpoint", product=mine(weights, comm))
    pod.add(mine(X, comm)[:, 6:])
    assert_near_optimal(X, pod.result(), 1e-4, comm, np.diag(np.sqrt(weights)))


@mpi
@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_ids_allow_any_order_of_the_rows(comm, path, dtype, monkeypatch):
    monkeypatch.setattr(memory, "CHUNK_BYTES", 200)
    monkeypatch.setattr(row_ids.Permutation, "AT_ONCE", 500)
    random, X, B = np.random.default_rng(0), G(40, 9, dtype=dtype), mass(40)
    ids, order, split = random.integers(-(2**62), 2**62, 40), random.permutation(40), (25, 0, 3)
    anew = {"ids": mine(ids[order], comm, split), "product": mine(B[order][:, order], comm, split)}
    basis = basis_of(X[:, :6], comm, product=mine(B, comm))
    basis.save(path, ids=mine(ids, comm))
    assert np.array_equal(whole(bgs.Basis.load(path, **anew).Q, comm), whole(basis.Q, comm)[order])
    streamed(X[:, :6], comm, product=mine(B, comm)).save(path, ids=mine(ids, comm).tolist())
    pod = bgs.POD.load(path, **anew)
    pod.add(mine(X[order, 6:], comm, split))
    assert_near_optimal(X[order], pod.result(), 1e-5, comm, root(B)[:, order])


@mpi
def test_ids_that_do_not_fit_are_refused(comm, path):
    ids, plain = mine(np.arange(20), comm), path.with_name("plain")
    basis = basis_of(G(20, 3), comm)
    basis.save(plain)
    basis.save(path, ids=ids)
    for call, words in [
        (lambda: basis.save(path, ids=ids % 19), "the id 0"),
        (lambda: basis.save(path, ids=ids[comm.rank == 0 :]), "ids, but"),
        (lambda: basis.save(path, ids=ids / 2), "integers"),
        (lambda: bgs.Basis.load(path), "saved with ids"),
        (lambda: bgs.Basis.load(plain, ids=ids), "saved without ids"),
        (lambda: bgs.Basis.load(path, ids=ids + 1), "no row with the id 20"),
        (lambda: bgs.Basis.load(path, ids=ids % 19), "distinct"),
        (lambda: bgs.Basis.load(path, ids=ids[ids > 0]), "20 rows"),
        *[(lambda: basis.save(path, ids=ids if comm.rank else None), "disagree")] * (comm.size > 1),
    ]:
        assert words in same_error(comm, bgs.InputError, call)
    assert np.array_equal(bgs.Basis.load(path, ids=ids[::-1]).Q, basis.Q[::-1])


@mpi
def test_the_sample_of_format_version_2(comm):
    """It was written after the first half of these columns, with 7 times its number as each row's id."""
    X, weights, ids = pulses(24, 12, 0.3)[::-1], np.linspace(2, 1, 24), 7 * np.arange(24)[::-1]
    pod = bgs.POD.load(SAMPLES / "pod-v2.checkpoint", ids=mine(ids, comm), product=mine(weights, comm))
    pod.add(mine(X, comm)[:, 6:])
    U, s, Vh = result = pod.result()
    assert_near_optimal(X, result, 1e-4, comm, np.diag(np.sqrt(weights)))
    assert np.abs(X - whole(U, comm) * s @ Vh).max() < 1e-3


KILLED_WHILE_SAVING = """
import os, signal, numpy as np, bgs_mpi as bgs
from bgs_mpi.io import checkpoint
basis = bgs.Basis(9)
basis.append(np.eye(9, 2))
basis.save("state")
basis.append(np.ones(9))
pieces, calls = checkpoint._pieces, iter([False, True])  # the first lists them, the second writes them
checkpoint._pieces = lambda local: os.kill(os.getpid(), signal.SIGKILL) if next(calls) else pieces(local)
basis.save("state")
"""


def test_a_killed_save_leaves_the_earlier_file_whole(tmp_path):
    assert run_python("-c", KILLED_WHILE_SAVING, cwd=tmp_path).returncode == -signal.SIGKILL
    assert len(list(tmp_path.glob(".state.*.partial"))) == 1
    assert np.array_equal(bgs.Basis.load(tmp_path / "state").Q, np.eye(9, 2))
