"""The counted communicator and the double-double reduction."""

import numpy as np
import pytest
from checks import G, assert_factors, mine, needs_qd

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator
from bgs_mpi.kernels import kernels_for

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("backend", ["native", pytest.param("qd", marks=needs_qd)])
@pytest.mark.parametrize("length", [1, 1001, 400_003])
def test_double_double_sum_is_exact_and_the_same_everywhere(comm, backend, length):
    """The longest buffer has 6.4 MB, which Open MPI cuts into pieces. Integers give the exact answer."""
    ranks = [np.random.default_rng(rank) for rank in range(comm.size)]
    highs = np.array([rng.integers(2**52, 2**53, length) * rng.choice([-1, 1], length) for rng in ranks])
    lows = np.array([rng.integers(-(2**38), 2**38, length) for rng in ranks])
    pairs = np.stack([highs[comm.rank] * 2.0**40, lows[comm.rank]], axis=-1)
    total = Communicator(comm).sum(pairs, kernels_for(backend, np.dtype(float)).extended.adder)

    coarse = np.rint(total[:, 0] / 2.0**40)
    fine = (total[:, 0] - coarse * 2.0**40).astype(np.int64) + total[:, 1].astype(np.int64)
    np.testing.assert_array_equal((coarse.astype(np.int64) - highs.sum(axis=0)) * 2**40 + fine, lows.sum(axis=0))
    assert len(set(comm.allgather(hash(tuple(total.view(np.int64).sum(axis=0).tolist()))))) == 1


def test_tree_takes_logarithmically_many_steps(comm):
    merges = []

    def merge(mine, theirs):
        merges.append(theirs)
        return np.r_[mine, theirs], lambda share: (share[: len(mine)], share[len(mine) :])

    counted = Communicator(comm)
    union, share = counted.tree(np.array([comm.rank]), merge, lambda union: 10 * union)
    assert union.tolist() == list(range(comm.size))
    assert share.tolist() == [10 * comm.rank]
    assert len(merges) <= np.ceil(np.log2(comm.size))
    assert counted.stats.syncs == 1


def test_our_messages_never_meet_the_callers(comm):
    from mpi4py import MPI

    inbox = np.zeros(1)
    waiting = comm.Irecv(inbox, MPI.ANY_SOURCE, MPI.ANY_TAG)
    bgs.qr(mine(G(30, 4), comm), 2, method="bcgs")
    comm.Send(np.array([7.0]), (comm.rank + 1) % comm.size)
    waiting.Wait()
    assert inbox[0] == 7


@pytest.mark.parametrize("method", ["auto", "bcgsi+", "bcgsi+ls-mp"])
def test_any_communicator(comm, method):
    half = comm.Split(comm.rank % 2, -comm.rank)
    X = G(40, 6, seed=comm.rank % 2)
    assert_factors(X, *bgs.qr(mine(X, half), 4, method=method, comm=half), half)
    half.Free()


def test_many_calls_use_up_no_handles(comm):
    X = mine(G(12, 2), comm)
    assert len({bgs.qr(X, 1, method="bcgsi+ls-mp").R.tobytes() for _ in range(40)}) == 1


def test_a_bad_communicator_is_refused():
    from mpi4py import MPI

    for bad in (MPI.COMM_NULL, 3):
        with pytest.raises(bgs.InputError, match="intracommunicator"):
            bgs.qr(G(3, 2), comm=bad)


@pytest.mark.parametrize("m", [0, 2, 11])
def test_local_rows_tile_the_matrix_evenly(comm, m):
    parts = [list(range(m))[rows] for rows in comm.allgather(bgs.local_rows(m))]
    assert parts == [part.tolist() for part in np.array_split(np.arange(m), comm.size)]
