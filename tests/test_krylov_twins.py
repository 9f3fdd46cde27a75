"""The routines of krylov.c against their twins. They are built once, for all instruction sets."""

import numpy as np
import pytest
from checks import G
from numpy.testing import assert_allclose, assert_array_equal
from reference import arnoldi, projected

from bgs_mpi.kernels.krylov import krylov_routines

native = krylov_routines()
NO_STEP = (range(0), range(0), None, None)
MAGNITUDES = [1, 1e-200, 1e200]


@pytest.fixture(params=[float, complex])
def dtype(request):
    return request.param


@pytest.fixture
def parts(dtype):
    return 2 if dtype is complex else 1


def unwritten(shape, dtype=float):
    return np.full(shape, np.nan, dtype, order="F")


@pytest.mark.parametrize("exponents", [None, np.array([-700, 3, 0, 900], np.intc)])
@pytest.mark.parametrize("newton_first", [False, True])
def test_read_steps(dtype, parts, exponents, newton_first):
    R, recurrence = G(9, 14, dtype=dtype), G(6, 3, dtype=dtype)
    recurrence[[0, 2], 0], recurrence[:, 2] = 0, recurrence[:, 2].real
    steps = [(range(1, 4), range(2, 8), None, exponents), (range(4, 8), range(8, 13), recurrence, exponents)]
    Z, H, expected = unwritten((11, 9), dtype), unwritten((11, 9), dtype), unwritten((2, 11, 9), dtype)
    for directions, vectors, *rest in steps:
        expected[:, :9, directions] = arnoldi.read_steps(R[:, vectors], len(directions), *rest)
        expected[:, 9:, directions] = 0
    native.read_steps(Z, H, R, parts, *steps[newton_first], *steps[not newton_first])
    native.read_steps(Z, H, R, parts, *NO_STEP, *NO_STEP)
    assert_allclose([Z, H], expected, rtol=1e-13)


@pytest.mark.parametrize("magnitude", MAGNITUDES)
@pytest.mark.parametrize("k", [1, 7])
def test_divide_by_triangle(dtype, parts, k, magnitude):
    H, Z = G(10, 9, dtype=dtype), magnitude * (G(10, 9, 1, dtype) + 4 * np.eye(10, 9))
    X = unwritten((k + 2, k), dtype)
    native.divide_by_triangle(X, H, Z, parts)
    assert_allclose(X, arnoldi.divide_by_triangle(H[: k + 2, :k], Z[:k, :k]), rtol=1e-12)


@pytest.mark.parametrize("k", [0, 1, 7])
def test_combine_directions(dtype, parts, k):
    Z, Y, C = G(10, 9, dtype=dtype), G(k, 3, dtype=dtype), unwritten((8, 3), dtype)
    native.combine_directions(C, Z, Y, parts)
    assert_allclose(C, arnoldi.combine_directions(Z[:8, :k], Y), rtol=0, atol=1e-14)


@pytest.mark.parametrize("of_Z", MAGNITUDES)
@pytest.mark.parametrize("of_H", MAGNITUDES)
def test_measure(dtype, parts, of_Z, of_H):
    Z, H, lengths = of_Z * G(8, 6, dtype=dtype), of_H * G(8, 6, 1, dtype), unwritten(6)
    Z[:, 2] = 0
    gain = native.measure(lengths, Z, H, parts)
    assert_allclose([*lengths, gain], np.hstack(arnoldi.measure(Z, H)), rtol=1e-14)


def graded(start, s, dtype, seed=0):
    """The coordinates of s vectors, each of which adds less than the one before."""
    return np.triu(G(start + s, s, seed, dtype), -start) * np.r_[np.ones(start), 0.2 ** np.arange(s)][:, None]


def sound_vectors(known, plain, K, limit, block_limit, is_shifted=False):
    """The C routine and its twin agree on these arguments. Returns their answer."""
    start, probes, R = len(known) + plain, unwritten((len(K), 2), K.dtype), np.c_[unwritten((len(K), 3)), K]
    probes[: len(known), 0] = known
    parts = K.itemsize // 8
    kept = native.sound_vectors(probes, range(len(known), start), R, 3, limit, block_limit, is_shifted, parts)
    expected, t = arnoldi.sound_vectors(np.r_[known, np.ones(plain)], K, limit, block_limit, is_shifted)
    assert kept == expected
    assert_allclose(probes[: len(t), 0], t, rtol=1e-12)
    return kept, t


@pytest.mark.parametrize("magnitude", MAGNITUDES)
def test_sound_vectors(dtype, magnitude):
    K, limits = magnitude * graded(3, 6, dtype), np.logspace(0, 16, 65)
    assert {sound_vectors([], 3, K, limit, np.inf)[0] for limit in limits} == set(range(7))
    assert {sound_vectors([], 3, K, np.inf, limit)[0] for limit in limits} == set(range(7))
    _, known = sound_vectors([], 3, K, np.inf, np.inf)
    assert sound_vectors(known, 2, graded(11, 4, dtype), np.inf, np.inf)[0] == 4


def test_sound_vectors_stops_at_a_vector_that_is_of_no_use(dtype):
    for rows, entry, is_shifted, kept in [
        (slice(4), 0, False, 5),
        (slice(4), 0, True, 2),
        (4, 0, False, 2),
        (1, np.nan, False, 2),
    ]:
        K = graded(2, 5, dtype)
        K[rows, 2] = entry
        assert sound_vectors([], 2, K, 1e300, 1e300, is_shifted)[0] == kept


def test_the_estimate_of_sound_vectors_is_near_the_norm_of_the_inverse(dtype):
    for seed in range(10):
        K = graded(1, 6, dtype, seed)
        norms = abs(np.linalg.inv(np.c_[np.eye(7, 1), K / np.linalg.norm(K, axis=0)])).sum(axis=0)
        shares = abs(sound_vectors([], 1, K, np.inf, np.inf)[1]) / norms
        assert 0.1 < shares.min() <= shares.max() < 1 + 1e-9


class Rotations:
    """The workspace that `fold` fills and `substitute` reads."""

    def __init__(self, H, sizes):
        (rows, k), self.sizes, self.parts = H.shape, sizes, H.itemsize // 8
        self.T, self.cosines = unwritten(H.shape, H.dtype), unwritten(H.shape)
        self.shapes, self.G = np.zeros((k, 3), np.int64), unwritten((rows, len(sizes)), H.dtype)
        self.distances = unwritten((k + 1, len(sizes)))

    def fold(self, H, columns, R):
        native.fold(self.T, self.cosines, self.shapes, self.G, self.distances, H, columns, R, self.sizes, self.parts)


def projected_problem(kind, sides, dtype):
    """A block Hessenberg H of 8 columns, right-hand sides of length 1, and their sizes."""
    H, R = np.triu(G(8 + sides, 8, dtype=dtype), -sides), np.triu(G(8 + sides, sides, 1, dtype))
    if kind == "zero diagonal":
        H[np.arange(8), np.arange(8)] = H[: max(1, sides - 1), 0] = 0
    elif kind == "zero columns":
        H[:, [0, 4]] = 0
    elif kind == "invariant space":
        H[8:] = 0
    return H, R / np.linalg.norm(R, axis=0), 3.0 ** np.arange(1, sides + 1)


each_problem = pytest.mark.parametrize("kind", ["full", "zero diagonal", "zero columns", "invariant space"])


@each_problem
@pytest.mark.parametrize("sides", [1, 3])
@pytest.mark.parametrize("magnitude", MAGNITUDES)
def test_fold_and_substitute(dtype, parts, kind, sides, magnitude):
    H, R, sizes = projected_problem(kind, sides, dtype)
    work, lengths = Rotations(H, sizes), np.arange(1.0, 9)
    work.fold(magnitude * H, range(8), R)
    assert_allclose(work.distances, projected.fold(H, R, sizes), rtol=0, atol=1e-11)
    for used in (0, 1, 5, 8):
        Y = unwritten((8, sides), dtype)
        size = native.substitute(Y, work.T, work.shapes, work.G, lengths, sides - 1, used, 7.0, parts)
        y, expected_size = projected.substitute(H, R[:, -1], used, lengths, 7.0)
        assert_allclose(magnitude * np.r_[Y[:, -1], size], np.r_[y, expected_size], rtol=1e-10, atol=1e-12)
        assert np.isnan(Y[:, :-1]).all()


@each_problem
@pytest.mark.parametrize("sides", [1, 2])
def test_fold_takes_a_block_at_a_time_while_the_last_one_still_changes(dtype, kind, sides):
    H, R, sizes = projected_problem(kind, sides, dtype)
    at_once, in_steps = Rotations(H, sizes), Rotations(H, sizes)
    at_once.fold(H, range(8), R)
    for stop in range(sides, 9, sides):
        provisional = H.copy()
        provisional[:, stop - sides :] += 1
        in_steps.fold(provisional, range(max(0, stop - 2 * sides), stop), R[: stop + sides])
    in_steps.fold(H, range(8 - sides, 8), R)
    assert_array_equal(in_steps.distances, at_once.distances)
