"""An update of a POD or a Basis is all or nothing, whatever ends it."""

import itertools

import numpy as np
import pytest
from checks import G, assert_factors, mine, same_error, whole
from snapshots import assert_near_optimal, pulses, streamed

import bgs_mpi as bgs
from bgs_mpi.modes.summary import Summary
from bgs_mpi.panel import Panel

pytestmark = pytest.mark.mpi


class Failing:
    """The identity as a product, which raises once, after so many calls."""

    def __init__(self, error):
        self.error, self.calls_left = error, -1

    def __call__(self, block):
        self.calls_left -= 1
        if self.calls_left == -1:
            raise self.error
        return block


@pytest.mark.parametrize("error", [KeyboardInterrupt, KeyError])
def test_a_long_block_that_fails_at_any_product_leaves_no_trace(comm, error):
    """The basis is turned in place in the course of that block."""
    X, product = G(90, 150) * 0.9 ** np.arange(90)[:, None], Failing(error)
    expected = streamed(X, comm, 150, rtol=1e-3).result()
    pod = streamed(X[:, :40], comm, rtol=1e-3, product=product, compute_vh=True)
    for calls in itertools.count(0, 3):
        product.calls_left = calls
        try:
            pod.add(mine(X, comm)[:, 40:])
            break
        except (KeyboardInterrupt, bgs.Error):
            assert pod.snapshots == 40
    product.calls_left = -1
    U, s, Vh = result = pod.result()
    assert calls > 9 and s == pytest.approx(expected.s, rel=1e-6)
    assert np.linalg.norm(X - whole(U, comm) * s @ Vh) <= result.error * np.linalg.norm(X)


def test_a_pod_that_was_interrupted_in_turning_its_basis_refuses_everything(comm, tmp_path, monkeypatch):
    X, turn = mine(G(90, 128), comm), Panel.combination
    pod = bgs.POD(len(X))
    pod.add(X[:, :64])

    def interrupted(*arguments):
        if comm.rank == 0:
            turn(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        # The other ranks get a little further, to where they could go back.
        patch.setattr(*((Summary, "make_room") if comm.rank else (Panel, "combination")), interrupted)
        pod.add(X[:, 64:])
    for call in (pod.result, lambda: pod.add(X), lambda: pod.save(tmp_path / "pod")):
        assert "interrupted" in same_error(comm, bgs.Error, call)
    assert not list(tmp_path.iterdir())


def test_a_basis_goes_back_unless_a_pushed_block_was_at_stake(comm, tmp_path):
    X, product = G(30, 9), Failing(KeyboardInterrupt)
    first, second, third = np.hsplit(mine(X, comm), 3)
    basis = bgs.Basis(len(first), product=product)
    basis.append(first)
    for calls in (0, 1, 2):
        product.calls_left = calls
        with pytest.raises(KeyboardInterrupt):
            basis.append(second)
        assert basis.R.shape == (3, 3)
    basis.append(second)
    basis.push(third)
    product.calls_left = 0
    with pytest.raises(KeyboardInterrupt):
        basis.flush()
    for call in (basis.flush, lambda: basis.coefficients(first), lambda: basis.save(tmp_path / "basis")):
        assert "interrupted" in same_error(comm, bgs.Error, call)
    assert_factors(X[:, :6], basis.Q, basis.R, comm)


@pytest.mark.parametrize("count", [20, 70])
def test_a_waiting_snapshot_that_fails_blocks_no_other(comm, count):
    """The product is negative only in the last row, which only snapshot 7 touches."""
    X, signs = pulses(50, count) * (np.arange(50) < 49)[:, None], np.r_[np.ones(49), -1]
    X[49, 7], messages = 100, []
    pod = bgs.POD(len(mine(X, comm)), product=mine(np.diag(signs), comm))
    for call in (*(lambda column=column: pod.add(column) for column in mine(X, comm).T), pod.result):
        try:
            call()
        except bgs.InputError as error:
            messages.append(str(error))
            call()
    assert len(messages) == 1 and "indefinite" in messages[0] and messages[0].endswith(": 7")
    assert pod.snapshots == count - 1
    assert_near_optimal(np.delete(X, 7, axis=1), pod.result(), 1e-8, comm)
