"""The example of a POD in DOLFINx: stopping, and resuming on other ranks, changes nothing."""

from importlib.util import find_spec

import pytest
from launching import ROOT, run_python

pytestmark = pytest.mark.skipif(find_spec("dolfinx") is None, reason="DOLFINx is not installed")


def report(checkpoint, snapshots, ranks):
    job = run_python(ROOT / "examples/dolfinx_pod.py", checkpoint, snapshots, ranks=ranks, timeout=300)
    assert job.returncode == 0, job.stderr
    return {name: float(value) for name, value in (line.split(": ") for line in job.stdout.splitlines())}


def test_a_restart_on_three_ranks_gives_what_one_run_does(tmp_path):
    straight = report(tmp_path / "straight", 60, ranks=1)
    assert report(tmp_path / "resumed", 30, ranks=2)["snapshots"] == 30
    resumed = report(tmp_path / "resumed", 60, ranks=3)
    assert (resumed["snapshots"], resumed["modes"]) == (60, straight["modes"])
    assert resumed["largest singular value"] == pytest.approx(straight["largest singular value"], rel=1e-7)
    assert resumed["norm of the first mode"] == pytest.approx(1, abs=1e-9)
    assert max(resumed["error"], resumed["misfit of the coefficients"]) <= 1e-6
