"""Memory that runs out on one rank, and memory that must not stay."""

import gc
import json
import weakref

import numpy as np
import pytest
from checks import G
from launching import ROOT, run_python

import bgs_mpi as bgs


def test_running_out_on_one_rank_is_everyones_error():
    # glibc then returns what is freed, so that the limit means what it says.
    environment = {"MALLOC_MMAP_THRESHOLD_": "65536", "OPENBLAS_NUM_THREADS": "1"}
    job = run_python("-m", "mpi4py", ROOT / "tests/out_of_memory.py", 1.4, ranks=2, env=environment)
    assert job.returncode == 0, job.stderr
    assert min(json.loads(job.stdout).values()) > 0


@pytest.mark.mpi
@pytest.mark.parametrize(
    "call",
    [
        bgs.qr,
        bgs.svd,
        bgs.loss_of_orthogonality,
        lambda X: bgs.qr(X, check=False),
        lambda X: bgs.qr(X, 0, check=False),
        lambda X: bgs.qr(X[:, 1:], product=lambda block: X.missing),
        lambda X: bgs.lstsq(X, X),
        lambda X: bgs.Basis(len(X)).append(X),
        lambda X: bgs.POD(len(X)).add(X),
        lambda X: bgs.gmres(lambda block: block, X),
        lambda X: bgs.gmres(lambda block: X.missing, X[:, 1:]),
        lambda X: bgs.gmres(lambda block: None, X[:, 1:]),
    ],
)
def test_a_refused_matrix_goes_without_the_collector(comm, call):
    X = G(30, 3)
    X[0, 0] = np.nan
    alive = weakref.ref(X)
    gc.disable()
    try:
        with pytest.raises(bgs.Error):
            call(X)
        del X
        assert alive() is None
    finally:
        gc.enable()
