"""The incremental basis."""

import numpy as np
import pytest
from checks import DTYPES, G, assert_factors, column_residual, conditioned, limit, loss, mine, same_error, whole
from hypothesis import given, settings
from hypothesis import strategies as st

import bgs_mpi as bgs
from bgs_mpi.methods import METHODS

pytestmark = pytest.mark.mpi


def cost(basis, call, *block):
    before = basis.stats.syncs
    call(*block)
    return basis.stats.syncs - before


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", METHODS)
def test_any_mix_of_calls_and_widths_with_growth(comm, method, dtype):
    X = G(120, 18, dtype=dtype)
    local = mine(X, comm, (5, 0, 100))
    basis = bgs.Basis(len(local), capacity=2, dtype=dtype, method=method)
    assert (basis.Q.shape, basis.R.shape) == ((len(local), 0), (0, 0))
    basis.flush()
    basis.push(local[:, :3])
    basis.push(local[:, 3])
    np.testing.assert_array_equal(basis.append(local[:, 4:9]), basis.R[:, 4:])
    early = basis.Q
    basis.push(local[:, 9:11])
    basis.flush()
    basis.push(local[:, 11:])
    assert_factors(X[:, : len(basis.R)], basis.Q, basis.R, comm)
    basis.flush()
    assert_factors(X, basis.Q, basis.R, comm)
    np.testing.assert_array_equal(early, basis.Q[:, :9])
    assert not early.flags.writeable


@pytest.mark.parametrize("dependent", ["replace", "drop", "raise"])
def test_append_takes_two_reductions_and_push_one(comm, dependent):
    blocks = np.hsplit(mine(conditioned(300, 70, 1e4), comm), [4, 5, 12, 15, 40, 42])
    appended, pushed = (bgs.Basis(len(blocks[0]), dependent=dependent) for _ in range(2))
    assert max(cost(appended, appended.append, block) for block in blocks) == 2
    assert [cost(pushed, pushed.push, block) for block in blocks] == [1] * len(blocks)
    assert [cost(pushed, pushed.flush) for _ in range(2)] == [1, 0]


@pytest.mark.parametrize("method", ["bcgsi+ls", "bcgsi+ls-mp"])
def test_the_papers_methods_push_in_one_reduction(comm, method):
    blocks = np.hsplit(mine(G(100, 20), comm), 5)
    basis = bgs.Basis(len(blocks[0]), method=method)
    assert [cost(basis, basis.push, block) for block in blocks] == [1] * 5


def test_a_much_wider_block_costs_one_more_reduction_once(comm):
    X = G(400, 162)
    blocks = np.hsplit(mine(X, comm), [2, 82])
    basis = bgs.Basis(len(blocks[0]))
    assert [cost(basis, basis.push, block) for block in blocks] == [1, 2, 1]
    assert [recovery.block for recovery in basis.stats.recoveries] == [1]
    basis.flush()
    assert_factors(X, basis.Q, basis.R, comm)


@pytest.mark.parametrize("scale", [1e-290, 1e290])
def test_a_stream_of_extreme_scale_pays_once(comm, scale):
    X = scale * conditioned(100, 40, 1e8)
    basis = bgs.Basis(len(mine(X, comm)))
    for block in np.hsplit(mine(X, comm), 10):
        basis.push(block)
    basis.flush()
    assert_factors(X, basis.Q, basis.R, comm)
    assert basis.stats.syncs <= 10 + 6


def test_tiny_entries_on_some_ranks_cost_nothing(comm):
    X = G(40, 6) * np.repeat([1, 1e-300], [10, 30])[:, None]
    basis = bgs.Basis(len(mine(X, comm)))
    assert [cost(basis, basis.push, block) for block in np.hsplit(mine(X, comm), 3)] == [1, 1, 1]


@pytest.mark.parametrize("add", ["append", "push"])
def test_appending_what_is_already_there(comm, add):
    X = G(30, 4)
    local, twice = mine(X, comm), np.c_[X, X[:, 0]]
    bases = {policy: bgs.Basis(len(local), dependent=policy) for policy in ("replace", "drop", "raise")}
    for policy, basis in bases.items():
        getattr(basis, add)(local)
        if policy == "raise":
            message = same_error(comm, bgs.BreakdownError, lambda basis=basis: getattr(basis, add)(local[:, 0]))
            assert "dependent" in message
        else:
            getattr(basis, add)(local[:, 0])
        basis.flush()
    assert [(basis.rank, basis.dependent, basis.R.shape) for basis in bases.values()] == [
        (4, [4], (5, 5)),
        (4, [4], (4, 5)),
        (4, [], (4, 4)),
    ]
    for basis in bases.values():
        assert_factors(twice[:, : basis.R.shape[1]], basis.Q, basis.R, comm)


def test_a_full_basis(comm):
    X = G(6, 15)
    local = mine(X, comm)
    dropping, replacing = (bgs.Basis(len(local), dependent=policy) for policy in ("drop", "replace"))
    for block in np.hsplit(local, [4, 9]):
        dropping.push(block)
    dropping.flush()
    assert dropping.dependent == list(range(6, 15))
    assert_factors(X, dropping.Q, dropping.R, comm)
    replacing.append(local[:, :4])
    assert "6 rows" in same_error(comm, bgs.InputError, lambda: replacing.append(local[:, 4:7]))


def test_dropping_keeps_the_residual_within_the_tolerance(comm):
    X = conditioned(200, 60, 1e16)
    basis = bgs.Basis(len(mine(X, comm)), dependent="drop", tol=1e-6)
    for block in np.hsplit(mine(X, comm), 12):
        basis.push(block)
    basis.flush()
    Q = whole(basis.Q, comm)
    assert 20 <= Q.shape[1] == basis.rank <= 35
    assert loss(Q) <= 1e-14
    assert 1e-9 < column_residual(X, Q, basis.R) <= 1e-6


SPOILERS = {
    "NaN": lambda block: block * np.nan,
    "rows": lambda block: np.r_[block, block[:1]],
    "3-D": lambda block: block[None],
    "cast down": lambda block: block * 1j,
    "no columns": lambda block: block[:, :0],
    "number of columns": lambda block: np.tile(block, 80)[:, :200],
    "float32": lambda block: block.astype(np.float32),
}


@pytest.mark.parametrize("method", ["auto", "bcgsi+", "bcgsi+ls-mp", "bcgsi+p-2s"])
@pytest.mark.parametrize("add", ["append", "push"])
def test_a_bad_block_on_one_rank_changes_nothing(comm, method, add):
    X = G(300, 9)
    basis = bgs.Basis(len(mine(X, comm)), method=method)
    for block in np.hsplit(mine(X, comm), 3):
        Q, R = basis.Q.copy(), basis.R
        for words, spoil in list(SPOILERS.items())[: None if comm.size > 1 else -3]:
            given = spoil(block) if comm.rank == comm.size - 1 else block
            message = same_error(comm, bgs.InputError, lambda given=given: getattr(basis, add)(given))
            assert words in message
            assert f"rank {comm.size - 1}" in message
            np.testing.assert_array_equal(basis.Q, Q)
            np.testing.assert_array_equal(basis.R, R)
        getattr(basis, add)(block)
    basis.flush()
    assert_factors(X, basis.Q, basis.R, comm)


@pytest.mark.parametrize("method", ["bcgsi+ls", "bcgs-pip", "bcgsi+p-1s"])
def test_a_breakdown_leaves_the_basis_usable(comm, method):
    X = G(30, 6)
    first, second = np.hsplit(mine(X, comm), 2)
    basis = bgs.Basis(len(first), method=method)
    basis.push(first)
    same_error(comm, bgs.BreakdownError, lambda: basis.append(0 * second))
    same_error(comm, bgs.BreakdownError, lambda: (basis.push(0 * second), basis.push(second)))
    same_error(comm, bgs.BreakdownError, lambda: (basis.push(0 * second), basis.flush()))
    basis.append(second)
    assert_factors(X, basis.Q, basis.R, comm)


@pytest.mark.parametrize(
    "option",
    [
        {"local_rows": -1},
        {"capacity": "9"},
        {"dtype": np.float16},
        {"dependent": "keep"},
        {"capacity": 10**15},
        {"capacity": 10**20},
    ],
)
def test_bad_construction_on_one_rank(comm, option):
    options = {"local_rows": 5, **(option if comm.rank == 0 else {})}
    assert "rank 0" in same_error(comm, bgs.InputError, lambda: bgs.Basis(**options))


@settings(max_examples=80)
@given(
    st.sampled_from(DTYPES),
    st.sampled_from(["replace", "drop"]),
    st.lists(st.tuples(st.integers(1, 6), st.booleans()), min_size=1, max_size=6),
    st.integers(0, 999),
)
def test_any_stream(comm, dtype, policy, calls, seed):
    rng, n = np.random.default_rng(seed), sum(width for width, _ in calls)
    X = conditioned(n + seed % 3 * 20, n, 10, seed, dtype)
    dependent = np.flatnonzero(rng.random(n) < 0.3).tolist()
    for j in dependent:
        X[:, j] = X[:, rng.integers(j)] if j and rng.random() < 0.7 else 0
    X = (X * 2.0 ** (rng.integers(-90, 90, n) * (seed % 2))).astype(dtype)
    basis, start = bgs.Basis(len(mine(X, comm)), dtype=dtype, dependent=policy, capacity=seed % 5), 0
    for width, finish in calls:
        (basis.append if finish else basis.push)(mine(X, comm)[:, start : start + width])
        start += width
    basis.flush()
    assert basis.dependent == dependent
    assert basis.Q.shape[1] == (n if policy == "replace" else n - len(dependent))
    assert_factors(X, basis.Q, basis.R, comm, limit(dtype))
