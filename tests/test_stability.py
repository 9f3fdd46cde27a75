import shutil
from dataclasses import replace

import numpy as np
import pytest
from launching import ROOT, run_python

import bgs_mpi as bgs
from bgs_mpi.cli.figure_style import method_style
from bgs_mpi.cli.stability_figure import draw
from bgs_mpi.cli.stability_sweep import FAMILIES, Sweep
from bgs_mpi.cli.stability_table import format_table, read_table
from bgs_mpi.methods import METHODS

SAMPLE = ROOT / "tests" / "samples" / "stability-v1.csv"
SMALL = ["--rows", 40, "--columns", 12, "--block-size", 3]


def stability(*arguments, ranks=None):
    return run_python("-m", "bgs_mpi", "stability", *arguments, ranks=ranks, cwd=ROOT / "tests")


def test_the_papers_three_figures_on_two_ranks(tmp_path):
    job = stability(*SMALL, "--out", tmp_path / "new", ranks=2)
    assert (job.returncode, job.stderr) == (0, "")
    assert job.stdout.count("wrote") == 3 and len(list((tmp_path / "new").iterdir())) == 9
    for family, matrices in [("glued", 12), ("monomial", 6), ("laeuchli", 10)]:
        assert (tmp_path / "new" / f"{family}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / "new" / f"{family}.pdf").read_bytes().startswith(b"%PDF")
        points = read_table(tmp_path / "new" / f"{family}.csv")
        assert len(points) == 4 * matrices
    assert [point.syncs for point in points[:4]] == [7, 13, 4, 4]
    uniform, mixed = points[-2:]
    assert (uniform.method, uniform.loss) == ("bcgsi+ls", None)
    assert mixed.method == "bcgsi+ls-mp" and mixed.loss < 1e-14 and mixed.residual < 1e-14


def test_options_choose_the_schemes_and_the_dtype(tmp_path):
    options = ["--methods", "BCGSI+", "--intra", "householder", "cholqr", "--dtype", "complex64", "--seed", 5]
    assert stability("Geometric", *SMALL, *options, "--out", tmp_path).returncode == 0
    points = read_table(tmp_path / "geometric.csv")
    assert {(point.method, point.dtype, point.seed) for point in points} == {("bcgsi+", "complex64", 5)}
    assert [point.intra for point in points[:2]] == ["householder", "cholqr"]
    assert 1e-9 < points[0].loss < 5e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["glued", "hilbert"], "choose from laeuchli, glued"),
        (["--rows", 300], "laeuchli needs block size ≤ columns < rows"),
        (["--methods", "qr"], "bcgsi+ls-mp"),
        (["--redraw"], "cannot read"),
    ],
)
def test_mistakes_are_refused_before_any_work(tmp_path, arguments, message):
    job = stability(*arguments, "--out", tmp_path)
    assert job.returncode == 2 and message in job.stderr and "Traceback" not in job.stderr
    assert not list(tmp_path.iterdir())


def test_version_1_of_the_table_opens_and_is_redrawn(tmp_path):
    first, *_, last = read_table(SAMPLE)
    assert (first.family, first.rows, first.parameter, first.method, first.syncs) == ("laeuchli", 40, 0.1, "bcgsi+", 13)
    assert (last.method, last.loss, last.residual, last.syncs) == ("bcgsi+ls", None, None, None)
    shutil.copy(SAMPLE, tmp_path / "laeuchli.csv")
    assert stability("laeuchli", "--redraw", "--out", tmp_path).returncode == 0
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".csv", ".pdf", ".png"]
    assert (tmp_path / "laeuchli.csv").read_bytes() == SAMPLE.read_bytes()


def test_a_table_keeps_every_digit(tmp_path):
    points = [replace(point, kappa=np.pi * point.kappa) for point in read_table(SAMPLE)]
    (tmp_path / "table.csv").write_text(format_table(points))
    assert read_table(tmp_path / "table.csv") == points


@pytest.mark.parametrize(
    ("text", "message"),
    [("format_version\n2\n", "format version 2"), ("a,b\n1,2\n", "not a table"), ("", "no rows")],
)
def test_other_tables_are_refused(tmp_path, text, message):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(bgs.InputError, match=message):
        read_table(tmp_path / "table.csv")


def test_every_point_is_drawn_and_breakdowns_are_marked():
    points = read_table(SAMPLE)
    strip, axes = draw(points).axes
    assert list(strip.lines[0].get_xdata()) == [point.kappa for point in points if point.loss is None]
    drawn = np.concatenate([line.get_ydata() for line in axes.lines[2:]])
    assert sorted(drawn[~np.isnan(drawn)]) == sorted(point.loss for point in points if point.loss is not None)
    for power, line in enumerate(axes.lines[:2], 1):
        np.testing.assert_allclose(line.get_ydata(), 2.0**-53 * line.get_xdata() ** power)


def test_a_singular_matrix_is_drawn_at_the_right_edge():
    *points, last = read_table(SAMPLE)
    strip, _ = draw([*points, replace(last, kappa=np.inf)]).axes
    assert strip.lines[0].get_xdata()[-1] == strip.get_xlim()[1]


def test_methods_differ_without_colour():
    assert len({method_style(method)["marker"] for method in METHODS}) == len(METHODS)


@pytest.mark.mpi
@pytest.mark.parametrize("family", FAMILIES)
def test_complex_matrices_keep_their_singular_values_on_any_number_of_ranks(comm, family):
    sweep = Sweep(family, 30, 8, 2, "float64", 0)
    parameter = sweep.parameters()[1]
    real = np.vstack(comm.allgather(sweep.matrix(parameter, comm)))
    turned = np.vstack(comm.allgather(replace(sweep, dtype="complex128").matrix(parameter, comm)))
    assert np.abs((turned.conj().T @ turned).imag).max() > 1e-3
    np.testing.assert_allclose(np.linalg.svd(turned)[1], np.linalg.svd(real)[1], rtol=1e-9)
