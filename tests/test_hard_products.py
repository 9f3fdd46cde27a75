"""Products that are stiff, semi-definite, far from 1 in size, or Hermitian only in part. B is FᴴF, and F judges."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from checks import DTYPES, G, limit, loss, mine, same_error, whole
from snapshots import mass, projection_error, pulses, streamed

import bgs_mpi as bgs

pytestmark = pytest.mark.mpi


def differences(m):
    return sp.csr_array(sp.diags([-1.0, 1], [0, 1], shape=(m - 1, m)))


def laplacian(m):
    return sp.csr_array(sp.diags([-1.0, 2, -1], [-1, 0, 1], shape=(m, m)))


def in_form(form, B, comm):
    rows = mine(sp.csr_array(B), comm)
    return rows if form == "matrix" else lambda block: rows @ whole(block, comm)


FORMS = pytest.mark.parametrize("form", ["matrix", "function"])


@FORMS
@pytest.mark.parametrize("h", [1, 0.3])
def test_a_column_without_length_is_dependent(comm, form, h):
    """With an h that is no power of two, B times a constant is rounding and not zero."""
    D, X = sp.diags(h ** np.linspace(0, 1, 199)) @ differences(200), np.vander(np.linspace(0, 1, 200), 6)
    product, exact = in_form(form, D.T @ D, comm), scipy.linalg.svdvals(D @ X)[:5]
    for result in (bgs.svd(mine(X, comm), product=product, modes=5), streamed(X, comm, product=product).result()):
        assert result.s == pytest.approx(exact, rel=1e-7)
        assert loss(D @ whole(result.U, comm)) < 1e-8
    Q, R = result = bgs.qr(mine(X[:, ::-1], comm), product=product)
    assert result.dependent == [0]
    assert np.linalg.norm(D @ (X[:, ::-1] - whole(Q, comm) @ R)) < 1e-12
    basis = bgs.Basis(len(Q), dependent="drop", product=product)
    for column in [*X.T, X[:, 0] + 3]:
        basis.append(mine(column, comm))
    assert basis.dependent == [5, 6]


@pytest.mark.parametrize("width", [1, 200])
def test_a_pulse_enters_on_a_background_that_has_no_length(comm, width):
    D, x = differences(150), np.linspace(0, 1, 150)[:, None]
    X = 1 + np.exp(-(((x - np.linspace(-0.9, 0.9, 120)) / 0.1) ** 2))
    product, exact = mine(sp.csr_array(D.T @ D), comm), scipy.linalg.svdvals(D @ X)
    pod = streamed(X, comm, width, rtol=1e-4, product=product)
    for result in (bgs.svd(mine(X, comm), rtol=1e-4, product=product), pod.result()):
        assert projection_error(D @ X, D @ whole(result.U, comm)) <= result.error <= 1e-4
        assert np.abs(result.s - exact[: len(result.s)]).max() < 1e-6 * exact[0]


def test_qr_refuses_to_lose_a_column_behind_one_that_has_next_to_no_length(comm):
    D, x = differences(150), np.linspace(0, 1, 150)
    X = np.c_[1 + 1e-5 * x, x + 1e-2 * x**2]
    product = mine(sp.csr_array(D.T @ D), comm)
    assert "null space" in same_error(comm, bgs.BreakdownError, lambda: bgs.qr(mine(X, comm), product=product))
    assert bgs.svd(mine(X, comm), product=product).s[0] == pytest.approx(np.linalg.norm(D @ X, 2))


@FORMS
def test_smooth_vectors_in_a_very_stiff_product(comm, form):
    L = laplacian(2000)
    X = np.sin(np.pi * np.outer(np.arange(1, 2001) / 2001, np.arange(1, 7))) @ G(6, 6)
    product, exact = in_form(form, L @ L, comm), scipy.linalg.svdvals(L @ X)
    R = bgs.qr(mine(X, comm), 2, product=product).R
    assert scipy.linalg.svdvals(R) == pytest.approx(exact, rel=1e-4)
    for result in (bgs.svd(mine(X, comm), product=product), streamed(X, comm, product=product).result()):
        assert result.s == pytest.approx(exact, rel=1e-4)
        assert projection_error(L @ X, L @ whole(result.U, comm)) <= result.error < 1e-4


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("m", [5000, 20_000])
def test_the_error_includes_what_rounding_the_modes_costs(comm, m):
    """The longer columns are judged from a sample of their rows."""
    F = sp.vstack([5000 * differences(m), sp.eye(m)]).tocsr()
    X = (1 + np.exp(-(((np.linspace(0, 1, m)[:, None] - np.linspace(0.2, 0.8, 40)) / 0.2) ** 2))).astype("f4")
    options = {"rtol": 1e-4, "product": mine(sp.csr_array(F.T @ F), comm)}
    for result in (bgs.svd(mine(X, comm), **options), streamed(X, comm, **options).result()):
        error = projection_error(F @ X, F @ whole(result.U, comm))
        assert 1e-4 < error <= result.error < 30 * error


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("power", [-0.8, 0.8])
def test_a_product_of_any_size(comm, dtype, power):
    size, X = float(np.finfo(dtype).max) ** power, G(40, 5, dtype=dtype)
    exact = scipy.linalg.svdvals(X) * size**0.5
    for product in (
        mine(np.full(40, size), comm),
        *(in_form(f, size * sp.eye(40), comm) for f in ("matrix", "function")),
    ):
        basis = bgs.Basis(len(mine(X, comm)), dtype=dtype, product=product)
        basis.append(mine(X, comm))
        factors = basis.R, bgs.qr(mine(X, comm), 2, product=product).R
        found = bgs.svd(mine(X, comm), product=product).s, streamed(X, comm, product=product).result().s
        for s in (*found, *map(scipy.linalg.svdvals, factors)):
            assert s / exact == pytest.approx(1, rel=limit(dtype))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("columns", [[[0], [1]], [[0, 20], [1, 21]]])
def test_an_unsymmetric_function_is_refused_though_no_block_shows_it(comm, dtype, columns):
    X = mine(np.eye(40, dtype=dtype), comm)
    basis = bgs.Basis(len(X), dtype=dtype, product=in_form("function", (4 * sp.eye(40) + sp.eye(40, k=1)) / 6, comm))
    assert "not Hermitian" in same_error(comm, bgs.InputError, lambda: [basis.append(X[:, j]) for j in columns])


@FORMS
def test_penalties_hide_no_asymmetry_and_no_direction(comm, form):
    penalties, X = sp.diags(np.r_[1e30, np.zeros(38), 1e30]), G(40, 3) @ G(3, 8)
    X[[0, -1]] = 0
    B = laplacian(40) + penalties
    skewed = in_form(form, B + 0.1 * sp.eye(40, k=1), comm)
    assert "not Hermitian" in same_error(comm, bgs.InputError, lambda: bgs.POD(len(mine(X, comm)), product=skewed))
    result = bgs.qr(mine(X, comm), product=in_form(form, B, comm))
    Q = whole(result.Q, comm)
    assert result.rank == 3 and np.abs(Q.T @ (B @ Q) - np.eye(8)).max() < 1e-13


@FORMS
@pytest.mark.parametrize("diagonal", [1, 0])
def test_dirichlet_rows_whose_columns_were_not_cleared(comm, form, diagonal):
    free = sp.diags(1.0 * (np.arange(40) % 13 > 0))
    B = free @ mass(40) + diagonal * (sp.eye(40) - free)
    X, cleared, product = free @ pulses(40, 30, 0.4), free @ B @ free, in_form(form, B, comm)
    exact = bgs.svd(mine(X, comm), product=in_form("matrix", cleared, comm)).s
    basis = bgs.Basis(len(mine(X, comm)), product=product)
    for block in np.hsplit(mine(X, comm), 3):
        basis.append(block)
    pod, (U, s, _) = streamed(X, comm, product=product), bgs.svd(mine(X, comm), product=product)
    for found in (s, pod.result().s, scipy.linalg.svdvals(basis.R)):
        assert np.abs(found - exact[: len(found)]).max() < 1e-13
    for Q in (U, basis.Q, bgs.qr(mine(X, comm), 4, product=product).Q):
        assert bgs.loss_of_orthogonality(Q, product=product) < 1e-13
    lifted = mine(X + 1, comm)
    for call in (lambda: bgs.svd(lifted, product=product), lambda: pod.add(lifted), lambda: basis.append(lifted[:, 0])):
        assert "Dirichlet" in same_error(comm, bgs.InputError, call)


def test_a_complex_function_makes_real_columns_complex(comm):
    B, X = mass(30, complex), G(30, 5)
    product, local = in_form("function", B, comm), np.asfortranarray(mine(X, comm))
    gram = X.T @ (B @ X)
    for scale, block_size in ((1, None), (1, 2), (2.0**-500, 2)):
        R = bgs.qr(scale * local, block_size, product=product, overwrite=True).R / scale
        np.testing.assert_allclose(R.conj().T @ R, gram, atol=1e-13)
    assert bgs.svd(local, product=product).s ** 2 == pytest.approx(np.linalg.eigvalsh(gram)[::-1])
    np.testing.assert_allclose(bgs.project(local, local, product=product), gram, atol=1e-13)
    assert bgs.loss_of_orthogonality(local, product=product) == pytest.approx(np.linalg.norm(gram - np.eye(5), 2))
    for call in (bgs.Basis(len(local), product=product).append, lambda _: bgs.POD(len(local), product=product)):
        assert "has dtype float64" in same_error(comm, bgs.InputError, lambda call=call: call(local))
