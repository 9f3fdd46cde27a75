"""Streams that look like simulations. BGS_MPI_ALL_STREAMS=1 runs 2,000 of them, and 500 interrupted ones."""

import os

import pytest
from simulations import check_interrupted_basis, check_interrupted_pod, check_stream

pytestmark = pytest.mark.mpi

ALL = "BGS_MPI_ALL_STREAMS" in os.environ


def seeds(full, quick):
    """The quick share is spread over the ranks' jobs. Every 40 seeds in a row meet each type with each product."""
    if ALL:
        return range(full)
    ranks = int(os.environ.get("BGS_MPI_TEST_RANKS", 1))
    return range(quick) if ranks == 1 else range(100 * ranks, 100 * ranks + quick, 2 * ranks + 1)


@pytest.fixture
def path(comm, tmp_path):
    return comm.bcast(tmp_path) / "state"


@pytest.mark.parametrize("seed", seeds(2000, 40))
def test_every_bound_holds(comm, seed):
    check_stream(seed, comm)


# The ranks of a job run different numbers of lines, so only one rank can be interrupted at a chosen line.
@pytest.mark.ranks(1)
@pytest.mark.parametrize("seed", seeds(300, 15))
def test_an_interrupted_pod_is_right_or_refuses(comm, seed, path):
    check_interrupted_pod(seed, path, comm)


@pytest.mark.ranks(1)
@pytest.mark.parametrize("seed", seeds(200, 15))
def test_an_interrupted_basis_is_right_or_refuses(comm, seed, path):
    check_interrupted_basis(seed, path, comm)
