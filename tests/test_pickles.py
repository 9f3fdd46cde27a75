"""Results that users pickled with release 0.1.0 still load whole.

That release made the sample, with pickle.dump of the tuple that results() returns.
"""

import dataclasses
import pickle

import numpy as np
import pytest
from launching import ROOT

import bgs_mpi as bgs


def results():
    X = 1e200 * np.array([[3.0, 6], [4, 8], [0, 0]])
    return bgs.qr(X), bgs.lstsq(X, X[:, 1]), bgs.gmres(np.diag([1.0, 2]), [1, 1]), tuple(bgs.Reason)


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((ROOT / "tests/samples/results-0.1.0.pickle").read_bytes())


def test_the_stored_values(stored):
    factors, fit, solve, reasons = stored
    Q, R = factors
    np.testing.assert_allclose(Q @ R / 1e200, [[3, 6], [4, 8], [0, 0]], atol=1e-14)
    assert (factors.rank, factors.dependent, factors.method, factors.block_size) == (1, [1], "auto", 2)
    assert factors.stats.recoveries[0] == bgs.Recovery(0, "very large or very small columns were scaled")
    np.testing.assert_allclose([*fit.x, fit.rank], [0.4, 0.8, 1])
    np.testing.assert_allclose(solve.x, [1, 0.5])
    assert solve.converged and solve.reason is bgs.Reason.CONVERGED
    assert [reason.name for reason in reasons] == ["CONVERGED", "MAXITER", "STAGNATION", "BREAKDOWN"]


def test_they_have_every_attribute_of_todays_results(stored):
    for old, new in zip(stored[:3], results(), strict=False):
        for before, today in ((old, new), (old.stats, new.stats)):
            assert type(before) is type(today)
            assert [name for name in dir(today) if not hasattr(before, name)] == []
        assert repr(dataclasses.replace(old)) == repr(pickle.loads(pickle.dumps(old)))
