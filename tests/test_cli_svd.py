"""bgs-mpi svd, called inside the test's own ranks."""

import struct

import numpy as np
import pytest
import scipy.io
from checks import loss
from snapshots import best_errors, mass, projection_error, pulses, root
from test_cli import cli  # noqa: F401

from bgs_mpi.cli import centering, svd
from bgs_mpi.io import MatrixFile

pytestmark = pytest.mark.mpi

X, B = 3 + pulses(60, 70, 0.2), mass(60)


@pytest.fixture
def run(cli, comm):  # noqa: F811
    if comm.rank == 0:
        np.save("snapshots.npy", X)
        np.save("single.npy", X.astype(np.float32))
        np.save("early.npy", X.T[:30].reshape(30, 6, 10))
        np.save("late.npy", X.T[30:].reshape(40, 6, 10))
        np.savetxt("weights.txt", B.diagonal()[None])
        np.save("negative.npy", -B.diagonal())
        scipy.io.mmwrite("mass.mtx", B)
        scipy.io.mmwrite("complex.mtx", mass(60, complex))
    return cli


def test_a_stream_gives_the_right_singular_vectors(run):
    assert run("svd snapshots.npy --stream --rtol 1e-10 --u U.npy --s s.npy --vh Vh.npy").status == 0
    assert np.linalg.norm(np.load("U.npy") * np.load("s.npy") @ np.load("Vh.npy") - X) < 1e-10 * np.linalg.norm(X)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("stream", ["", "--stream --modes 4"])
@pytest.mark.parametrize(("dtype", "offset"), [("f4", 1e5), ("f8", 1e14), ("c8", 1e5j)])
def test_the_rounding_of_the_mean_is_no_mode(run, comm, monkeypatch, stream, dtype, offset):
    random = np.random.default_rng(0)
    stored = (offset + random.standard_normal((50, 2)) @ random.standard_normal((2, 640))).astype(dtype)
    if comm.rank == 0:
        np.save("offset.npy", stored)
    monkeypatch.setattr(svd, "READ_BYTES", 0)
    monkeypatch.setattr(centering, "TILE_ROWS", 16)
    monkeypatch.setattr(centering, "TILE_ENTRIES", 400)
    # This difference is exact.
    exact = stored.astype(complex) - offset
    expected = np.linalg.svd(exact - exact.mean(axis=1, keepdims=True), compute_uv=False)
    s = run(f"svd offset.npy --center {stream} --json").json["singular_values"]
    assert np.abs(s - expected[: len(s)]).max() < 1e-5 * expected[0]


def test_a_stream_of_billions_of_empty_snapshots_is_refused(run, comm):
    if comm.rank == 0:
        with open("vast.petsc", "wb") as file:
            file.write(struct.pack(">6id", 1211216, 1, 2**31 - 1, 1, 1, 0, 1.5))
    result = run("svd vast.petsc --stream")
    assert result.status == 2 and "2147483647 snapshots in 32 bytes" in result.err


def test_it_reports_and_writes_the_decomposition(run):
    report = run("svd snapshots.npy --u U.npy --s s.csv --vh Vh.npy --json").json
    U, s, Vh = np.load("U.npy"), np.loadtxt("s.csv"), np.load("Vh.npy")
    assert np.abs(U * s @ Vh - X).max() < 1e-12
    assert (report["command"], report["shape"], report["modes"], report["error"]) == ("svd", [60, 70], 60, 0)
    assert report["singular_values"] == s.tolist()
    assert report["loss_of_orthogonality"] < 1e-14


@pytest.mark.parametrize("stream", ["", "--stream"])
@pytest.mark.parametrize(
    ("product", "F"),
    [("mass.mtx", root(B)), ("weights.txt", np.diag(B.diagonal() ** 0.5)), ("complex.mtx", root(mass(60, complex)))],
    ids=["matrix", "weights", "complex"],
)
def test_centered_fields_of_two_files_in_a_product(run, stream, product, F):
    options = f"--snapshot-axis 0 --center --mean mean.npy --product {product} --rtol 1e-6 --u U.npy --json"
    report = run(f"svd early.npy late.npy {options} {stream}").json
    centered, U = F @ (X - X.mean(axis=1, keepdims=True)), F @ np.load("U.npy")
    assert np.load("mean.npy") == pytest.approx(X.mean(axis=1), rel=1e-14)
    assert report["modes"] == np.count_nonzero(best_errors(centered) > 1e-6)
    assert projection_error(centered, U) - 1e-14 <= report["error"] <= 1e-6
    assert loss(U) < 1e-14


def test_stream_reads_a_few_columns_at_a_time(run, monkeypatch):
    read, asked = MatrixFile.read_dense, []
    monkeypatch.setattr(svd, "READ_BYTES", 0)
    monkeypatch.setattr(MatrixFile, "read_dense", lambda file, columns: asked.append(columns) or read(file, columns))
    report = run("svd snapshots.npy --stream --modes 4 --json").json
    assert asked == [slice(0, 32), slice(32, 64), slice(64, 70)]
    assert report["singular_values"] == pytest.approx(np.linalg.svd(X, compute_uv=False)[:4], rel=1e-13)


@pytest.mark.ranks(2)
def test_the_plot_shows_the_error_of_each_number_of_modes(run, comm, monkeypatch):
    plot, drawn = svd.plot_spectrum, []
    monkeypatch.setattr(svd, "plot_spectrum", lambda *arguments: drawn.append(arguments[2]) or plot(*arguments))
    assert run("svd snapshots.npy --modes 6 --rtol 1e-9 --plot spectrum.svg").status == 0
    if comm.rank == 0:
        assert drawn[0] == pytest.approx(best_errors(X)[:7], rel=1e-10)
        with open("spectrum.svg") as figure:
            assert "number of modes" in figure.read()


def test_an_error_above_the_tolerance_is_noted(run):
    assert "--modes allows no more" in run("svd snapshots.npy --modes 2 --rtol 1e-6").out
    assert "rounding of float32" in run("svd single.npy --stream").out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--mean mean.npy", "needs --center"),
        ("--product X.npy", "60 weights"),
        ("--product negative.npy", "negative"),
        ("--product negative.npy --s negative.npy", "input file"),
    ],
)
def test_bad_options(run, options, words):
    result = run(f"svd snapshots.npy {options}")
    assert (result.status, result.out) == (2, "")
    assert words in result.err
