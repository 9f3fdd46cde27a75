import tracemalloc

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import bgs_mpi as bgs
from bgs_mpi import gallery

FAMILIES = {
    "laeuchli": lambda m, n, **options: gallery.laeuchli(m, n, 1e-3, **options),
    "rotated_laeuchli": lambda m, n, **options: gallery.rotated_laeuchli(m, n, 1e-3, **options),
    "glued": lambda m, n, **options: gallery.glued(m, n, 3, group=2, **options),
    "monomial": lambda m, n, **options: gallery.monomial(m, n, 2, **options),
    "geometric": lambda m, n, **options: gallery.geometric(m, n, 1e6, **options),
    "piled": lambda m, n, **options: gallery.piled(m, n, 2, 1e6, **options),
    "gaussian": gallery.gaussian,
}


class OneOfMany:
    """A rank of a job that is not running. It cannot communicate, and the gallery must not try."""

    Allreduce = None

    def __init__(self, rank, size):
        self.Get_rank, self.Get_size, self.Is_inter = lambda: rank, lambda: size, lambda: False


def test_every_public_function_is_tested():
    assert sorted(FAMILIES) == gallery.__all__


@pytest.mark.mpi
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shape", [(3, 2), (50, 7), (2048, 5), (5003, 33)])
def test_same_bits_on_any_number_of_ranks(comm, family, shape):
    from mpi4py import MPI

    X = FAMILIES[family](*shape)
    assert X.dtype == np.float64 and X.flags.f_contiguous
    np.testing.assert_array_equal(X, FAMILIES[family](*shape, comm=MPI.COMM_SELF)[bgs.local_rows(shape[0])])


@pytest.mark.parametrize("family", FAMILIES)
def test_same_bits_on_any_number_of_threads(family):
    with threadpool_limits(1):
        serial = FAMILIES[family](1500, 300)
    with threadpool_limits(2):
        np.testing.assert_array_equal(FAMILIES[family](1500, 300), serial)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("rank", [0, 10**9 - 1])
def test_a_rank_makes_only_its_own_rows_of_a_huge_matrix(family, rank):
    tracemalloc.start()
    X = FAMILIES[family](3 * 10**12, 8, comm=OneOfMany(rank, 10**9))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert X.shape == (3000, 8) and np.isfinite(X).all()
    assert peak < 10 * X.nbytes


@pytest.mark.parametrize("family", sorted(set(FAMILIES) - {"laeuchli"}))
def test_the_seed_chooses_the_matrix(family):
    assert not np.array_equal(FAMILIES[family](20, 4, seed=1), FAMILIES[family](20, 4))


@pytest.mark.parametrize(
    ("make", "kappas"),
    [
        (lambda eta: gallery.laeuchli(1000, 500, eta), {1e-1: 2e2, 1e-11: 2e12}),
        (lambda eta: gallery.rotated_laeuchli(1000, 500, eta), {1e-6: 2e7}),
        (lambda c: gallery.glued(1000, 200, c), {2: 3e2, 6: 1e8, 10: 7e13}),
        (lambda c: gallery.glued(1000, 200, c, group=4), {2: 5e2, 6: 4e8, 10: 3e14}),
        (lambda t: gallery.monomial(1000, 240, t), {2: 2e2, 6: 2e5, 12: 1e10}),
    ],
    ids=["laeuchli", "rotated", "glued", "glued-narrow", "monomial"],
)
def test_condition_numbers_are_those_of_blockstab(make, kappas):
    for parameter, kappa in kappas.items():
        assert kappa / 3 < np.linalg.cond(make(parameter)) < kappa * 3


def test_laeuchli_entries():
    np.testing.assert_array_equal(gallery.laeuchli(4, 2, 0.5), [[1, 1], [0.5, 0], [0, 0.5], [0, 0]])


@pytest.mark.parametrize("m", [12, 5000])
def test_geometric_singular_values(m):
    values = np.linalg.svd(gallery.geometric(m, 12, 1e5), compute_uv=False)
    np.testing.assert_allclose(values, np.geomspace(1, 1e-5, 12), rtol=1e-9)


def test_monomial_groups_are_krylov_sequences_of_unit_vectors():
    X = gallery.monomial(3000, 5, 3)
    np.testing.assert_allclose(X[:, [1, 2, 4]], np.linspace(0.1, 1, 3000)[:, None] * X[:, [0, 1, 3]], rtol=1e-14)
    np.testing.assert_allclose(np.linalg.norm(X[:, [0, 3]], axis=0), 1, rtol=1e-14)


def test_piled_blocks_differ_by_the_given_condition_number():
    X = gallery.piled(60, 11, 4, 1e6)
    steps = [X[:, :4], X[:, 4:8] - X[:, :4], X[:, 8:] - X[:, 4:7]]
    np.testing.assert_allclose([np.linalg.cond(step) for step in steps], [10, 1e6, 1e6], rtol=1e-6)


def test_gaussian_chunks_are_independent_and_standard():
    chunks = gallery.gaussian(4096, 16).reshape(4, -1)
    np.testing.assert_allclose(np.cov(chunks), np.eye(4), atol=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gallery.laeuchli(5, 5, 0.1), "m must be an integer of at least 6"),
        (lambda: gallery.laeuchli(6, 5, np.nan), "eta"),
        (lambda: gallery.rotated_laeuchli(6, 5, 0.1, seed=None), "seed"),
        (lambda: gallery.glued(9, 4, 2, group=5), "group must be an integer from 1 to 4"),
        (lambda: gallery.glued(9, 4, 400), "c must"),
        (lambda: gallery.monomial(9, 4, 0), "t must"),
        (lambda: gallery.geometric(9.0, 4, 10), "m must"),
        (lambda: gallery.geometric(9, 4, 0.5), "kappa"),
        (lambda: gallery.piled(9, 4, True, 10), "block_size"),
        (lambda: gallery.gaussian(9, -1), "n must"),
        (lambda: gallery.gaussian(0, 1, seed=-1), "seed"),
        (lambda: gallery.gaussian(9, 1, comm="world"), "comm"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(bgs.InputError, match=message):
        call()
