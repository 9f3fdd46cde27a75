"""What a routine step costs, counted and not timed: calls, arrays and numbers sent."""

import sys
import tracemalloc

import numpy as np
import pytest
from checks import DTYPES, G, assert_factors, conditioned, mine, same_error

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator
from bgs_mpi.methods import METHODS

pytestmark = pytest.mark.mpi


def warm_basis(comm, dtype, method, s):
    blocks = np.hsplit(mine(G(200, 96, dtype=dtype), comm), 96 // s)
    basis = bgs.Basis(len(blocks[0]), capacity=96, dtype=dtype, method=method)
    for block in blocks[:-1]:
        basis.push(block)
    return basis, blocks[-1]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", ["auto", "bcgsi+ls-mp"])
def test_a_push_makes_a_few_dozen_calls_and_no_array(comm, dtype, method):
    (basis, block), files = warm_basis(comm, dtype, method, 8), []
    sys.setprofile(lambda frame, event, _: files.append(frame.f_code.co_filename) if event == "call" else None)
    basis.push(block)
    sys.setprofile(None)
    assert len(files) <= 36
    assert [name for name in files if "bgs_mpi" not in name] == []

    basis, block = warm_basis(comm, dtype, method, 8)
    tracemalloc.start()
    basis.push(block)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 88 * 8 * 4  # the smallest matrix of a step; what remains is the objects of Python


def messages_of(run, monkeypatch):
    lengths, send = [], Communicator._sum
    with monkeypatch.context() as patch:
        patch.setattr(
            Communicator, "_sum", lambda self, reals, adder: lengths.append(reals.size) or send(self, reals, adder)
        )
        run()
    return lengths


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("s", [1, 3])
def test_messages_in_a_run_are_short(comm, method, s, monkeypatch):
    """The method needs what qr sends without its check."""
    X = mine(conditioned(60, 18, 1e3), comm)
    basis = bgs.Basis(len(X), method=method)
    needed = messages_of(lambda: bgs.qr(X, s, method=method, check=False), monkeypatch)
    sent = messages_of(lambda: [*map(basis.push, np.hsplit(X, 18 // s)), basis.flush()], monkeypatch)
    sent = sent[-len(needed) :]  # the check goes on its own where the method starts with no sum
    assert all(length <= 2 * need + 32 for length, need in zip(sent, needed, strict=True))


def test_a_wide_block_does_not_lengthen_a_later_run(comm, monkeypatch):
    X = G(90, 50)
    blocks = np.hsplit(mine(X, comm), [20, 21, 22, 23, 24])
    basis = bgs.Basis(len(blocks[0]))
    for block in blocks[:3]:
        basis.push(block)
    assert messages_of(lambda: [basis.push(block) for block in blocks[3:5]], monkeypatch) == [17 + 46, 17 + 48]
    basis.append(blocks[5])
    assert_factors(X, basis.Q, basis.R, comm)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("width", [0, 1, 9])
def test_ranks_that_disagree_in_a_run(comm, width):
    X = G(40, 20)
    blocks = np.hsplit(mine(X, comm), 10)
    basis = bgs.Basis(len(blocks[0]))
    for block in blocks:
        given = block if comm.rank else mine(X, comm)[:, :width]
        assert "columns" in same_error(comm, bgs.InputError, lambda given=given: basis.push(given))
        basis.push(block)
    basis.flush()
    assert_factors(X, basis.Q, basis.R, comm)


@pytest.mark.parametrize("method", ["auto", "bcgsi+", "bcgsi+ls-mp"])
def test_a_block_with_no_columns_adds_nothing(comm, method):
    X = mine(G(20, 3), comm)
    basis = bgs.Basis(len(X), method=method)
    assert basis.append(X[:, :0]).shape == (0, 0)
    basis.push(X)
    assert basis.append(X[:, :0]).shape == basis.coefficients(X[:, :0]).shape == (3, 0)
    assert_factors(G(20, 3), basis.Q, basis.R, comm)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("dependent", ["replace", "drop"])
def test_the_callers_floating_point_traps_are_never_sprung(comm, dtype, dependent):
    X = conditioned(60, 30, 1e20, dtype=dtype) * np.finfo(dtype).tiny ** np.repeat([0, 0.6, 0], 10).astype(np.float32)
    X[:, 5], X[:, 25] = 0, X[:, 1]
    blocks = np.hsplit(mine(X, comm), 10)
    basis = bgs.Basis(len(blocks[0]), dtype=dtype, dependent=dependent)
    with np.errstate(all="raise"):
        for block in blocks:
            basis.push(block)
        basis.flush()
        assert {5, 25} <= set(basis.dependent)
        assert basis.R.shape[1] == 30


@pytest.mark.ranks(1)
def test_the_list_of_recoveries_is_bounded(comm):
    X = G(6, 2)
    basis = bgs.Basis(6, dependent="drop")
    basis.append(X)
    for _ in range(1100):
        basis.append(np.c_[np.zeros(6), X[:, 0]])
    stats = basis.stats
    assert 500 <= len(stats.recoveries) <= 1000
    assert stats.omitted_recoveries + len(stats.recoveries) >= 1100
    assert stats.recoveries[-1].block == 1100
