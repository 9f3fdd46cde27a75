"""The adapter, against pyMOR's own algorithms, on its thermal block problem."""

import numpy as np
import pytest

import bgs_mpi as bgs

pytest.importorskip("pymor")

from pymor.algorithms import ei
from pymor.algorithms.gram_schmidt import gram_schmidt as their_gram_schmidt
from pymor.algorithms.pod import pod as their_pod
from pymor.analyticalproblems.thermalblock import thermal_block_problem
from pymor.core.defaults import set_defaults
from pymor.core.exceptions import AccuracyError
from pymor.core.logger import set_log_levels
from pymor.discretizers.builtin import discretize_stationary_cg
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.reductors.basic import StationaryRBReductor
from pymor.vectorarrays.list import NumpyListVectorSpace, NumpyVector
from pymor.vectorarrays.numpy import NumpyVectorSpace

from bgs_mpi.pymor import gram_schmidt, pod

set_log_levels({"pymor": "ERROR"})


@pytest.fixture(scope="module")
def model():
    return discretize_stationary_cg(thermal_block_problem((2, 2)), diameter=1 / 12)[0]


@pytest.fixture(scope="module")
def snapshots(model):
    array = model.solution_space.empty()
    for diffusion in np.random.default_rng(0).uniform(0.1, 1, (40, 4)):
        array.append(model.solve(diffusion))
    return array


def loss(Q, product=None):
    return np.linalg.norm(Q.gramian(product) - np.eye(len(Q)), 2)


@pytest.mark.parametrize("name", [None, "l2", "h1_0_semi"])
def test_pod_agrees_with_pymor_and_sees_further(model, snapshots, name):
    product = name and model.products[name]
    modes, s, Vh = pod(snapshots, product, rtol=1e-13, return_reduced_coefficients=True)
    their_modes, their_s = their_pod(snapshots, product, rtol=1e-13, method="qr_svd")
    assert loss(modes, product) < 5e-14
    assert np.abs(s[:20] - their_s[:20]).max() < 1e-13 * s[0]
    assert np.abs(np.abs(modes[:8].pairwise_inner(their_modes[:8], product)) - 1).max() < 1e-12
    assert (snapshots - modes.lincomb(s[:, None] * Vh)).norm(product).max() < 1e-12 * s[0]
    assert len(s) > len(their_pod(snapshots, product)[1])


@pytest.mark.parametrize(
    "limits",
    [{}, {"modes": 3}, {"modes": 0}, {"atol": 1e-2}, {"l2_err": 1e-3}, {"l2_err": 1e-2, "modes": 12}, {"atol": 1e9}],
)
def test_pod_keeps_the_modes_that_pymor_keeps(snapshots, limits):
    count = len(their_pod(snapshots, method="scipy_svd", **limits)[1])
    assert [len(part) for part in pod(snapshots, **limits)] == [count, count]
    assert len(their_pod(snapshots, method="bgs_mpi", **limits)[0]) == count


def test_a_reduced_model_on_the_modes_solves_the_problem(model, snapshots):
    product = model.h1_0_semi_product
    reductor = StationaryRBReductor(model, pod(snapshots, product, rtol=1e-11)[0], product=product)
    diffusion = [0.3, 0.9, 0.15, 0.6]
    exact = model.solve(diffusion)
    error = exact - reductor.reconstruct(reductor.reduce().solve(diffusion))
    assert error.norm(product)[0] < 1e-8 * exact.norm(product)[0]


@pytest.mark.parametrize("offset", [0, 3])
@pytest.mark.parametrize("copy", [True, False])
def test_gram_schmidt_agrees_with_pymor(model, snapshots, offset, copy):
    product = model.h1_0_semi_product
    A = their_gram_schmidt(snapshots[:offset], product)
    for vectors in (
        snapshots[3:6],
        1e-15 * snapshots[9],
        snapshots[4] - snapshots[5],
        0 * snapshots[0],
        snapshots[6:8],
    ):
        A.append(vectors)
    before = A.to_numpy().copy()
    their_Q, their_R = their_gram_schmidt(A, product, return_R=True, offset=offset)
    Q, R = gram_schmidt(A, product, return_R=True, offset=offset, copy=copy)
    assert (Q is A) != copy
    assert len(Q) == len(their_Q) == offset + 5
    assert (Q - their_Q).norm(product).max() < 1e-11
    assert np.abs(R - their_R).max() < 1e-13
    assert np.array_equal(Q.to_numpy()[:, :offset], before[:, :offset])
    assert not copy or np.array_equal(A.to_numpy(), before)


def test_a_product_that_is_not_a_matrix_and_vectors_in_a_list(model, snapshots):
    product = model.l2_product @ model.l2_product
    assert loss(gram_schmidt(snapshots, product), product) < 1e-13
    listed = NumpyListVectorSpace(snapshots.dim).from_numpy(snapshots.to_numpy())
    for Q in (gram_schmidt(listed), pod(listed)[0]):
        assert Q in listed.space
        assert loss(Q) < 1e-14


def test_a_complex_product_of_real_vectors():
    product = NumpyMatrixOperator(np.array([[2, 1j], [-1j, 2]]))
    A = product.source.from_numpy(np.eye(2))
    assert (gram_schmidt(A, product) - their_gram_schmidt(A, product)).norm().max() < 1e-15


@pytest.mark.parametrize(("dim", "count"), [(4, 0), (0, 3), (4, 3)])
def test_nothing_to_orthonormalize(dim, count):
    A = NumpyVectorSpace(dim).zeros(count)
    Q, R = gram_schmidt(A, return_R=True)
    modes, s, Vh = pod(A, return_reduced_coefficients=True)
    assert (len(Q), R.shape, len(modes), s.shape, Vh.shape) == (0, (0, count), 0, (0,), (0, count))


def test_bad_input(model, snapshots):
    with pytest.raises(bgs.InputError, match="VectorArray"):
        pod(snapshots.to_numpy())
    with pytest.raises(bgs.InputError, match="Operator"):
        gram_schmidt(snapshots, model.l2_product.matrix)
    with pytest.raises(bgs.InputError, match="product"):
        pod(snapshots, -model.l2_product)
    with pytest.raises(AccuracyError):
        gram_schmidt(snapshots, offset=2)


def test_none_and_set_defaults_mean_what_they_do_in_pymor(snapshots):
    def counts():
        ours = len(pod(snapshots, rtol=None, atol=None, l2_err=None)[0]), len(gram_schmidt(snapshots, rtol=None))
        assert ours == (len(their_pod(snapshots, method="scipy_svd")[0]), len(their_gram_schmidt(snapshots)))
        assert ours == (len(pod(snapshots)[0]), len(gram_schmidt(snapshots)))
        return ours

    keys = "pymor.algorithms.pod.pod.rtol", "pymor.algorithms.gram_schmidt.gram_schmidt.rtol"
    try:
        set_defaults(dict.fromkeys(keys, 1e-2))
        coarse = counts()
        set_defaults(dict.fromkeys(keys, 1e-5))
        assert np.less(coarse, counts()).all()
    finally:
        set_defaults(dict(zip(keys, (1e-7, 1e-13), strict=True)))


def test_in_place_of_pymors_pod_in_deim(snapshots, monkeypatch):
    expected = ei.deim(snapshots, modes=5)[0]
    monkeypatch.setattr(ei, "pod_alg", pod)
    assert list(ei.deim(snapshots, modes=5)[0]) == list(expected)


def test_vectors_that_are_not_whole_are_refused():
    class HalfOfEachVector(NumpyListVectorSpace):
        def make_vector(self, entries):
            return NumpyVector(entries[:3])

    A = HalfOfEachVector(6).from_numpy(np.eye(6, 2))
    for function in (pod, gram_schmidt):
        with pytest.raises(bgs.InputError, match="3 of the 6 entries"):
            function(A)
