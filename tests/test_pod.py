"""POD's bound on its error, its number of modes and its memory, against NumPy's SVD of the whole stream."""

import tracemalloc

import numpy as np
import pytest
from checks import DTYPES, G, limit, loss, mine, same_error, whole
from snapshots import assert_near_optimal, decaying_waves, mass, projection_error, pulses, root, streamed

import bgs_mpi as bgs

pytestmark = pytest.mark.mpi

STREAMS = {
    "pulses": lambda: pulses(150, 400),
    "decaying waves": lambda: decaying_waves(150, 400),
    "growing pulses": lambda: pulses(150, 400) * np.logspace(-6, 6, 400),
}


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("rtol", [1e-2, 1e-7, 1e-12])
@pytest.mark.parametrize("name", STREAMS)
def test_the_bound_holds_with_few_modes(comm, name, rtol):
    X = STREAMS[name]()
    assert_near_optimal(X, streamed(X, comm, rtol=rtol).result(), rtol, comm)


@pytest.mark.parametrize("dtype", DTYPES)
def test_all_types_in_a_mass_matrix(comm, dtype):
    X, B = (pulses(90, 130) * (np.exp(0.1j * np.arange(130)) if np.dtype(dtype).kind == "c" else 1)), mass(90, dtype)
    X, rtol = X.astype(dtype), 100 * limit(dtype)
    result = streamed(X, comm, 7, (20, 0, 1), rtol=rtol, product=mine(B, comm, (20, 0, 1))).result()
    assert (result.U.dtype, result.s.dtype, result.Vh) == (dtype, X.real.dtype, None)
    assert_near_optimal(X, result, rtol, comm, root(B))


@pytest.mark.parametrize("rtol", [1e-3, 1e-12, 0])
def test_exact_rank(comm, rtol):
    X = G(120, 50) @ G(50, 300)
    result = streamed(X, comm, rtol=rtol).result()
    assert len(result.s) == 50
    assert projection_error(X, whole(result.U, comm)) <= result.error <= max(rtol, 2e-14)


@pytest.mark.ranks(1)
def test_twenty_thousand_snapshots(comm):
    X = pulses(64, 20_000, 0.15) * np.logspace(0, 8, 20_000)
    assert_near_optimal(X, streamed(X, comm, 2500, rtol=1e-12).result(), 1e-12, comm)


def test_modes_and_signs_are_those_of_svd_however_the_stream_is_cut(comm):
    X = pulses(101, 70)
    U, s, _ = bgs.svd(mine(X, comm), modes=12)
    for width in (1, 33, 70):
        result = streamed(X, comm, width, rtol=1e-12).result()
        assert np.abs(result.U[:, :12] - U).max() < 1e-10
        assert result.s[:12] == pytest.approx(s, rel=1e-12)


def test_more_can_be_added_after_a_result(comm):
    X = pulses(100, 150)
    pod = streamed(X[:, :45], comm, rtol=1e-6)
    first = pod.result()
    pod.add(mine(X, comm)[:, 45:])
    assert pod.snapshots == 150
    assert_near_optimal(X, pod.result(), 1e-6, comm)
    assert_near_optimal(X[:, :45], first, 1e-6, comm)


def test_a_cap_on_modes_wins_over_rtol(comm):
    X = G(130, 200) * 0.97 ** np.arange(130)[:, None]
    result = streamed(X, comm, modes=4).result()
    U = whole(result.U, comm)
    assert U.shape[1] == 4
    assert projection_error(X, U) <= result.error <= 1.001 * bgs.svd(mine(X, comm), modes=4).error


@pytest.mark.ranks(2)
def test_memory_does_not_grow_with_the_stream_even_if_it_is_noisy(comm):
    signal, random, rows = G(600, 5), np.random.default_rng(0), bgs.local_rows(600)
    pod, peaks = bgs.POD(rows.stop - rows.start, rtol=1e-2), []
    tracemalloc.start()
    for _ in range(16):
        pod.add((signal @ random.standard_normal((5, 32)) + 0.015 * random.standard_normal((600, 32)))[rows])
        peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    assert peaks[-1] < 1.1 * peaks[7]
    assert len(pod.result().s) == 5


def test_snapshots_with_nothing_new_take_two_synchronizations_per_batch(comm):
    X = G(80, 3) @ G(3, 64)
    pod = streamed(X, comm, 64)
    before = pod.stats.syncs
    pod.add(mine(X, comm))
    assert pod.stats.syncs - before == 1 + 2 * 2


@pytest.mark.parametrize("scales", [(1e-300, 1e-300), (1e300, 1), (1e-200, 1e200), (0, 1e-290), (1e120, 1e121)])
def test_any_magnitude(comm, scales):
    X = pulses(60, 80) * np.repeat(scales, 40)
    result = streamed(X, comm, 10, rtol=1e-9).result()
    assert result.s[0] / max(scales) == pytest.approx(np.linalg.norm(X / max(scales), 2), rel=1e-12)
    assert_near_optimal(X / max(scales), result, 1e-9, comm)


@pytest.mark.parametrize(("rows", "columns"), [(7, 0), (7, 40), (0, 3)])
def test_nothing_but_zeros(comm, rows, columns):
    result = streamed(np.zeros((rows, columns)), comm).result()
    assert (result.U.shape[1], len(result.s), result.error) == (0, 0, 0)


def test_far_more_snapshots_than_rows(comm):
    X = G(3, 200)
    U, s, _ = streamed(X, comm, rtol=0).result()
    assert s == pytest.approx(np.linalg.svd(X, compute_uv=False), rel=1e-14)
    assert loss(whole(U, comm)) < 1e-14


def test_a_bad_block_is_refused_whole_and_nothing_is_lost(comm):
    X, last = pulses(60, 100), comm.rank == comm.size - 1
    local, pod = mine(X, comm), streamed(X[:, :10], comm)
    spoiled = 1e200 * local
    spoiled[0, 90] = np.inf if last else 0
    for block, words in [
        (spoiled, "column 90"),
        (np.asfortranarray(spoiled), "column 90"),
        (local[last:], "rows"),
        (local * 1j, "cast down"),
        (None if last else local, "None"),
        *[(local[:, : 1 + last], "disagree")] * (comm.size > 1),
    ]:
        assert words in same_error(comm, bgs.InputError, lambda block=block: pod.add(block))
    assert pod.snapshots == 10
    pod.add(local[:, 10:])
    assert_near_optimal(X, pod.result(), 1e-8, comm)


def test_bad_options(comm):
    for options in ({"rtol": 1}, {"modes": "all"}, {"dtype": np.float16}, {"product": np.ones(4)}):
        same_error(comm, bgs.InputError, lambda options=options: bgs.POD(5, **options))


def test_an_indefinite_product_is_refused(comm):
    B = np.eye(40) + 3 * (np.eye(40, k=1) + np.eye(40, k=-1))
    X = pulses(40, 64) + 1e-3 * G(40, 64)
    assert "product" in same_error(comm, bgs.InputError, lambda: streamed(X, comm, product=mine(B, comm)).result())


def moving_pulse(m, t, width):
    return np.exp(-(((np.linspace(0, 1, m)[:, None] - t) / width) ** 2))


FADING = {
    "a pulse that enters and leaves": (lambda: moving_pulse(100, np.linspace(-1, 2, 300), 0.03), 1, 1e-8),
    "a 0/1 field": (lambda: (np.linspace(0, 1, 100)[:, None] < np.linspace(0, 0.2, 200)).astype("f4"), 1, 1e-4),
    "growth within a block": (
        lambda: (moving_pulse(200, np.linspace(0.2, 0.8, 200), 0.1) * np.logspace(-20, 0, 200)).astype("f4"),
        200,
        1e-4,
    ),
}


@pytest.mark.parametrize("weight", [None, 0.01])
@pytest.mark.parametrize("name", FADING)
def test_squares_that_underflow(comm, name, weight):
    make, width, rtol = FADING[name]
    X = make()
    pod = streamed(X, comm, width, rtol=rtol, product=weight and mine(np.full(len(X), weight), comm))
    assert_near_optimal(X.astype(float), pod.result(), rtol, comm, np.eye(len(X), dtype=X.dtype) * (weight or 1) ** 0.5)


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_right_singular_vectors_are_those_of_svd_even_across_a_checkpoint(comm, dtype, tmp_path):
    X = (pulses(60, 900, 0.3) * (np.exp(0.01j * np.arange(900)) if dtype == np.complex64 else 1)).astype(dtype)
    path, rtol = comm.bcast(tmp_path) / "pod", 20 * limit(dtype)
    streamed(X[:, :500], comm, rtol=rtol, compute_vh=True).save(path)
    pod = bgs.POD.load(path)
    pod.add(mine(X, comm)[:, 500:])
    U, s, Vh = result = pod.result()
    assert Vh.dtype == dtype and loss(Vh.T) < 2 * limit(dtype)
    assert np.abs(Vh[:4] - bgs.svd(mine(X, comm), modes=4).Vh).max() < rtol
    assert np.linalg.norm(X - whole(U, comm) * s @ Vh) <= result.error * np.linalg.norm(X)
    assert bgs.POD(3, compute_vh=True).result().Vh.shape == (0, 0)
