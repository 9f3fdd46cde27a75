"""Rows of weight zero: whatever they hold, they change nothing else, and the modes there are Xv/σ."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from checks import DTYPES, G, limit, mine, same_error, whole
from snapshots import mass, pulses, streamed

import bgs_mpi as bgs

pytestmark = pytest.mark.mpi

LAND = np.arange(60) % 7 < 2
WEIGHTS = np.linspace(1, 2, 60) * ~LAND


def product_as(form, comm):
    if form == "weights":
        return mine(WEIGHTS, comm)
    if form == "function":
        return lambda block: mine(WEIGHTS, comm)[:, None] * block
    rows = mine(sp.csr_array(sp.diags(WEIGHTS) @ mass(60) @ sp.diags(WEIGHTS)), comm)
    return rows.toarray() if form == "dense" else bgs.Operator(rows)


def everything(X, product, comm):
    """The results of all calls, without their weightless rows."""
    sea, local = ~mine(LAND, comm), mine(X, comm)
    basis = bgs.Basis(len(local), dtype=X.dtype, product=product)
    for block in np.hsplit(local[:, :12], 3):
        basis.push(block)
    basis.flush()
    found = [basis.Q[sea], basis.R, basis.coefficients(local), bgs.project(local, local, product=product)]
    for block_size in (None, 5):
        Q, R = bgs.qr(local[:, :12], block_size, product=product)
        found += [Q[sea], R]
    pod = streamed(X, comm, 9, rtol=1e-4, product=product, compute_vh=True)
    for result in (bgs.svd(local[:, :12], product=product), bgs.svd(local, modes=8, product=product), pod.result()):
        found += [result.U[sea], result.s, result.Vh, result.error]
    return [*found, bgs.loss_of_orthogonality(local, product=product)]


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("form", "dtype"), list(zip(["weights", "function", "dense", "Operator"], DTYPES, strict=True))
)
def test_nothing_else_depends_on_what_they_hold(comm, form, dtype):
    X, product = (G(60, 14, dtype=dtype) @ G(14, 70, dtype=dtype)) * ~LAND[:, None], product_as(form, comm)
    expected = everything(X, product, comm)
    for fill in (np.nan, -np.inf, 9.96921e36, np.finfo(dtype).max, G(60, 70)[LAND]):
        X[LAND] = fill
        for found, right in zip(everything(X, product, comm), expected, strict=True):
            np.testing.assert_array_equal(found, right)
        np.testing.assert_array_equal(X[LAND], np.broadcast_to(fill, X[LAND].shape).astype(dtype))


@pytest.mark.parametrize("form", ["weights", "function", "Operator"])
def test_nan_is_refused_where_it_counts(comm, form):
    X, product = G(60, 4), product_as(form, comm)
    X[LAND], X[58, 2] = np.nan, np.nan
    local = mine(X, comm)
    for call in (
        lambda: bgs.qr(local, product=product),
        lambda: bgs.qr(local, 2, product=product),
        lambda: bgs.svd(local, product=product),
        lambda: bgs.Basis(len(local), product=product).append(local),
        lambda: bgs.POD(len(local), product=product).add(local),
        lambda: bgs.project(local[:, :2], local, product=product),
        lambda: bgs.loss_of_orthogonality(local, product=product),
    ):
        assert "column 2" in same_error(comm, bgs.InputError, call)


@pytest.mark.parametrize("fill", [9.96921e36, 1e20, np.nan])
def test_a_fill_value_erases_no_mode(comm, fill):
    data = np.random.default_rng(0).standard_normal((200, 6))
    X, weights = np.r_[data, np.full((10, 6), fill)].astype("f4"), mine(np.r_[np.ones(200), np.zeros(10)], comm)
    pod = streamed(X, comm, product=weights, compute_vh=True)
    for U, s, Vh in (bgs.svd(mine(X, comm), product=weights), pod.result()):
        assert s[:3] == pytest.approx([15.35, 15.13, 13.93], abs=0.01)
        np.testing.assert_allclose(whole(U, comm)[200:], X[200:].astype(float) @ Vh.T / s, rtol=1e-4)


@pytest.mark.parametrize("columns", [100, 400])
def test_modes_there_follow_the_right_singular_vectors(comm, columns, tmp_path):
    X = np.r_[pulses(200, columns), G(10, columns)]
    weights, path = mine(np.r_[np.ones(200), np.zeros(10)], comm), comm.bcast(tmp_path) / "pod"
    streamed(X[:, :70], comm, rtol=1e-12, product=weights).save(path)
    resumed = bgs.POD.load(path, product=weights)
    resumed.add(mine(X, comm)[:, 70:])
    exact, s, Vh = scipy.linalg.svd(X[:200], full_matrices=False)
    for result in (
        bgs.svd(mine(X, comm), product=weights, modes=3),
        streamed(X, comm, 1, rtol=1e-12, product=weights).result(),
        resumed.result(),
    ):
        U = whole(result.U[:, :3], comm)
        signs = np.sign(np.sum(U[:200] * exact[:, :3], axis=0))
        np.testing.assert_allclose(U * signs, X @ Vh[:3].T / s[:3], atol=1e-10)


def test_a_copy_of_a_row_stays_one_even_in_the_faintest_modes(comm):
    """That holds as long as no random direction comes in."""
    owned = pulses(80, 300)
    X, weights = np.r_[owned, owned[::4]], mine(np.r_[np.full(80, 1e-3), np.zeros(20)], comm)
    for U in (
        bgs.svd(mine(X[:, ::6], comm), rtol=1e-10, product=weights).U,
        streamed(X[:, np.arange(300) * 11 % 300], comm, rtol=1e-3, product=weights).result().U,
        bgs.qr(mine(X[:, ::15], comm), product=weights).Q,
    ):
        U = whole(U, comm)
        np.testing.assert_allclose(U[80:], U[:80:4], atol=1e-12)


@pytest.mark.parametrize("scale", [1, 1e-25])
def test_columns_that_are_tiny_where_it_counts(comm, scale):
    x = np.linspace(0, 1, 200)[:, None]
    X = (scale * np.exp(-(((x - np.linspace(0, 1, 20)) / 0.06) ** 2))).astype("f4")
    weights, exact = mine(1.0 * (x[:, 0] < 0.5), comm), scipy.linalg.svdvals(X[:100].astype(float))
    pod = streamed(X, comm, product=weights, rtol=0)
    R = bgs.qr(mine(X, comm), product=weights).R
    for s in (bgs.svd(mine(X, comm), product=weights).s, pod.result().s, scipy.linalg.svdvals(R)):
        assert len(s) >= 12
        assert np.abs(s - exact[: len(s)]).max() <= limit("f4") * exact[0]
