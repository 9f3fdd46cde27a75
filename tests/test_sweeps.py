"""The paper's sweeps at full size, against results from BlockStab and from the literal algorithm."""

import csv
import functools

import numpy as np
import pytest
from checks import assert_factors, mine, needs_qd, whole

import bgs_mpi as bgs
from bgs_mpi import gallery

pytestmark = pytest.mark.mpi

FAMILIES = {
    "laeuchli": (functools.partial(gallery.laeuchli, 1000, 500), 5, np.logspace(-1, -16, 10).tolist()),
    "glued": (functools.partial(gallery.glued, 1000, 200), 4, range(1, 13)),
    "glued-narrow": (functools.partial(gallery.glued, 1000, 200, group=4), 4, range(1, 13)),
    "monomial": (functools.partial(gallery.monomial, 1000, 240), 2, range(2, 13, 2)),
}
# Where κ passes 1e14.
BEYOND = {"laeuchli": lambda eta: eta < 1e-13, "glued": lambda c: c > 10, "glued-narrow": lambda c: c > 9}


def loss_or_breakdown(X, block_size, method, **options):
    try:
        Q, R = bgs.qr(X, block_size, method=method, **options)
    except bgs.BreakdownError:
        return None
    assert np.isfinite(Q).all()
    assert np.isfinite(R).all()
    return bgs.loss_of_orthogonality(Q)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("family", ["laeuchli", "glued", "monomial"])
def test_mixed_precision_stays_orthogonal(comm, family):
    make, s, sweep = FAMILIES[family]
    for parameter in sweep:
        X = make(parameter)
        result = bgs.qr(X, s, method="bcgsi+ls-mp", check=False)
        assert result.stats.syncs == X.shape[1] // s
        assert_factors(whole(X, comm), *result, comm)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("family", FAMILIES)
def test_auto_is_right_at_about_one_synchronization_per_block(comm, family):
    make, s, sweep = FAMILIES[family]
    for parameter in sweep:
        X = make(parameter)
        p, result = X.shape[1] // s, bgs.qr(X, s)
        assert_factors(whole(X, comm), *result, comm)
        assert result.stats.syncs == p + 2 + len(result.stats.recoveries)
        if not (family in BEYOND and BEYOND[family](parameter)):
            assert result.stats.syncs <= p + 6
            basis = bgs.Basis(len(X))
            for block in np.hsplit(X, p):
                basis.push(block)
            basis.flush()
            assert basis.stats.syncs <= p + 6
            assert bgs.loss_of_orthogonality(basis.Q) <= 1e-14


@pytest.mark.ranks(1, 3)
def test_bcgsi_ls_follows_kappa_squared_and_then_breaks_down(comm):
    make, s, sweep = FAMILIES["laeuchli"]
    losses = [loss_or_breakdown(make(eta), s, "bcgsi+ls") for eta in sweep]
    for eta, lost in zip(sweep[:4], losses[:4], strict=True):
        assert 1e-2 < lost / (2.0**-53 / eta**2) < 1e2
    assert losses[5:] == [None] * 5


@pytest.mark.ranks(2)
@pytest.mark.parametrize("family", FAMILIES)
def test_named_methods_agree_with_the_reference_results(comm, data, family):
    """To a factor of 100, and with breakdown beginning within one step of the sweep."""
    make, s, _ = FAMILIES[family]
    with open(data.parent / "orthogonality.csv") as table:
        rows = [row for row in csv.DictReader(table) if row["family"] == family]
    matrices = [make(float(row["parameter"]) if family == "laeuchli" else int(row["parameter"])) for row in rows]
    for column in (name for name in rows[0] if name.startswith("bcgs") and "binary128" not in name):
        ours = [loss_or_breakdown(X, s, column.split()[0]) for X in matrices]
        theirs = [None if row[column] == "breakdown" else float(row[column]) for row in rows]
        assert abs([*ours, None].index(None) - [*theirs, None].index(None)) <= 1, column
        for row, our, their in zip(rows, ours, theirs, strict=True):
            # At this one numerically singular point, the loss ranges from 1e-14 to 1e-8 with the random seed.
            chaotic = (column, family, row["parameter"]) == ("bcgsi+ls", "glued", "12")
            if our is not None and their is not None:
                assert (0 if chaotic else 1e-2) < our / their < 1e2, column


@needs_qd
@pytest.mark.parametrize("c", [4, 8, 10])
def test_the_cheap_form_loses_about_what_the_literal_algorithm_does(comm, c):
    X = gallery.glued(300, 40, c, group=4)
    cheap, literal = (loss_or_breakdown(X, 4, "bcgsi+ls-mp", backend=backend) for backend in ("native", "qd"))
    assert 1e-2 < cheap / literal < 1e2


@needs_qd
def test_the_literal_algorithm_on_laeuchli(comm):
    X = whole(gallery.laeuchli(100, 40, 1e-14), comm)
    assert_factors(X, *bgs.qr(mine(X, comm), 5, method="bcgsi+ls-mp", backend="qd"), comm)
