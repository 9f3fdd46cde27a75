"""The subcommands, called inside the test's own ranks. Whole jobs are in test_cli_jobs.py."""

import json
import os
import re
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import bgs_mpi as bgs
from bgs_mpi.cli import ending, main

pytestmark = pytest.mark.mpi

RANDOM = np.random.default_rng(7)
X = RANDOM.standard_normal((30, 6))
T = np.diag(np.arange(4.0, 34)) - np.eye(30, k=1) - 2 * np.eye(30, k=-1)


@pytest.fixture
def cli(comm, tmp_path, monkeypatch, capsys):
    """Run a command in a folder that all ranks share. Every rank gets rank 0's output."""
    if comm.rank == 0:
        np.save(tmp_path / "X.npy", X)
        np.save(tmp_path / "wide.npy", X.T)
        np.save(tmp_path / "laeuchli.npy", np.vstack([np.ones(12), 1e-12 * np.eye(12)]))
        np.savez(tmp_path / "all.npz", Z=(X + 1j * X[::-1]).astype("c8"), twice=X[:, [0, 1, 0]], T=T, B=T @ X[:, :2])
        scipy.io.mmwrite(tmp_path / "T.mtx", scipy.sparse.coo_matrix(T))
        scipy.io.mmwrite(tmp_path / "shift.mtx", scipy.sparse.coo_matrix(np.roll(np.eye(6), 1, 0)))
        scipy.io.mmwrite(tmp_path / "vast.mtx", scipy.sparse.coo_matrix((10**11, 10**11)))
        (tmp_path / "e1.txt").write_text("1 0 0 0 0 0\n")
        scipy.io.mmwrite(tmp_path / "two.mtx", scipy.sparse.coo_matrix([[2]]))
        (tmp_path / "two.txt").write_text("2\n")
        (tmp_path / "design.csv").write_text("Trial A\none;t\n1;0\n1;0,5\n\n1;1\n", "utf-16")
        (tmp_path / "y.csv").write_text("y\n1,25\n2,25\n3,25\n")
    monkeypatch.chdir(comm.bcast(tmp_path))
    monkeypatch.setattr(ending, "GRACE_SECONDS", 0)

    def run(command):
        comm.Barrier()  # a slower rank may still be looking at the folder
        try:
            status = main(command.split())
        except SystemExit as request:
            status = request.code
        outputs = comm.allgather((status, *capsys.readouterr()))
        assert outputs[1:] == [(status, "", "")] * (comm.size - 1)
        _, out, err = outputs[0]
        return SimpleNamespace(status=status, out=out, err=err, json=json.loads(out) if out.startswith("{") else None)

    return run


def test_qr_reports_and_writes_the_factors(cli, comm):
    result = cli("qr X.npy --method BCGSI+LS-MP --block-size 2 --q Q.npy --r R.npy --json")
    assert (result.status, result.err) == (0, "")
    expected = bgs.qr(X[bgs.local_rows(30)], 2, method="bcgsi+ls-mp")
    report = result.json
    assert report.pop("loss_of_orthogonality") < 1e-14 and report.pop("residual") < 1e-14
    assert report.pop("seconds") > 0 and report.pop("isa") == bgs.kernels.instruction_set()
    assert report == {
        "format_version": 1,
        "command": "qr",
        "shape": [30, 6],
        "dtype": "float64",
        "method": "bcgsi+ls-mp",
        "block_size": 2,
        "rank": 6,
        "dependent": [],
        "ranks": comm.size,
        "backend": "native",
        "notes": [],
        "syncs": expected.stats.syncs,
    }
    assert np.array_equal(np.load("R.npy"), expected.R)
    assert np.array_equal(np.load("Q.npy")[bgs.local_rows(30)], expected.Q)


def test_qr_keeps_the_type_and_finds_dependent_columns(cli):
    assert cli("qr all.npz:Z --q Q.npy --backend numpy --json").json["backend"] == "numpy"
    assert np.load("Q.npy").dtype == np.complex64
    assert cli("qr all.npz:twice --json").json["dependent"] == [2]
    assert cli("qr laeuchli.npy --tol 1e-6 --json").json["rank"] == 1


def test_breakdown_leaves_the_earlier_result(cli):
    cli("qr X.npy --r R.npy")
    before = sorted(os.listdir())
    result = cli("qr laeuchli.npy --method bcgs --intra cholqr --block-size 4 --r R.npy --q Q.npy")
    assert (result.status, result.out) == (1, "") and "block" in result.err
    assert np.load("R.npy").shape == (6, 6) and sorted(os.listdir()) == before


def test_lstsq_from_a_spreadsheet(cli):
    assert "--decimal comma" in cli("lstsq design.csv y.csv").err
    result = cli("lstsq design.csv y.csv --decimal comma")
    assert "design.csv: skipped lines 1-2 (title or header)" in result.out and "line 5 (empty)" in result.out
    np.testing.assert_allclose(np.array(result.out.split()[-2:], float), [1.25, 2], rtol=1e-14)


def test_lstsq_with_several_right_hand_sides_and_deficient_rank(cli):
    report = cli("lstsq all.npz:twice all.npz:B --x x.npy --json").json
    A, B = X[:, [0, 1, 0]], T @ X[:, :2]
    expected = np.linalg.lstsq(A, B, rcond=1e-12)[0]
    assert (report["rank"], report["right_hand_sides"]) == (2, 2)
    np.testing.assert_allclose(np.load("x.npy"), expected, rtol=1e-10)
    np.testing.assert_allclose(report["residual_norms"], np.linalg.norm(B - A @ expected, axis=0))


@pytest.mark.parametrize("options", ["", "--step 4 --restart 12", "--jacobi"])
def test_solve_without_a_right_hand_side(cli, options):
    report = cli(f"solve T.mtx --rtol 1e-12 --x x.npy --json {options}").json
    assert report["converged"] and report["residuals"][0] <= 1e-12 and "b = A*1" in report["notes"][0]
    x = np.load("x.npy")
    assert (x.shape, x.dtype) == ((30,), np.float64)
    np.testing.assert_allclose(x, np.ones(30), rtol=1e-10)


def test_jacobi_saves_iterations(cli):
    plain, jacobi = (cli(f"solve T.mtx --json {option}").json["iterations"] for option in ("", "--jacobi"))
    assert jacobi < plain


def test_ilu_saves_iterations_and_a_method_sets_the_synchronizations(cli):
    plain, ilu, bmgs = (cli(f"solve T.mtx --json {option}").json for option in ("", "--ilu", "--method bmgs"))
    assert ilu["converged"] and ilu["iterations"] < plain["iterations"] / 2
    assert bmgs["iterations"] == plain["iterations"] and bmgs["syncs"] > 3 * plain["syncs"]


def test_ilu_with_few_rows_a_complex_b_or_a_singular_block(cli, comm):
    assert cli("solve two.txt two.txt --ilu").status == 0
    if comm.rank == 0:
        np.save("complex_b.npy", np.full(len(X), 1 + 2j))
        np.save("hollow.npy", np.diag([0.0, 1, 1, 1]))
    comm.Barrier()
    assert cli("solve all.npz:T complex_b.npy --ilu --json").json["converged"]
    assert "--ilu cannot factor the diagonal block" in cli("solve hollow.npy --ilu").err


@pytest.mark.parametrize("files", ["two.txt two.txt", "two.mtx"])
def test_solve_with_ranks_that_hold_no_rows(cli, files):
    assert cli(f"solve {files} --jacobi --x x.npy").status == 0
    np.testing.assert_allclose(np.load("x.npy"), [1])


@pytest.mark.ranks(1, 3)
def test_solve_a_dense_block_system_and_plot_it(cli):
    assert cli("solve all.npz:T all.npz:B --jacobi --x x.npy --plot history.svg").status == 0
    np.testing.assert_allclose(np.load("x.npy"), X[:, :2], atol=1e-6)
    with open("history.svg") as plot:
        assert "column 2" in plot.read()


@pytest.mark.parametrize(
    ("arguments", "reason"), [("T.mtx --maxiter 3", "maxiter"), ("shift.mtx e1.txt --restart 5", "stagnation")]
)
def test_no_convergence(cli, arguments, reason):
    result = cli(f"solve {arguments} --json --x x.npy")
    assert (result.status, result.json["converged"], result.json["reason"]) == (1, False, reason)
    assert "no convergence" in result.err and "best iterate is in x.npy" in result.err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("qr absent.npy", "absent.npy: no such file"),
        ("qr wide.npy", "more columns (30) than rows (6)"),
        ("qr all.npz", "Pick one, as in all.npz:Z"),
        ("qr X.npy --q X.npy", "it is an input file"),
        ("qr absent.npy --q nowhere/Q.npy", "there is no folder"),
        ("qr vast.mtx", "of memory"),
        ("lstsq X.npy two.txt", "same number of rows"),
        ("lstsq all.npz:T X.npy --x X.npy", "it is an input file"),
        ("solve X.npy", "needs a square matrix"),
        ("solve vast.mtx", "of memory"),
        ("solve shift.mtx --jacobi", "zero in row 1"),
    ],
)
def test_bad_input_gets_one_line(cli, command, message):
    result = cli(command)
    assert (result.status, result.out) == (2, "")
    assert result.err.startswith("bgs-mpi: error: ") and result.err.count("\n") == 1 and message in result.err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "COMMAND"),
        ("qr X.npy --method bcgsi+lsmp", "bcgsi+ls-mp"),
        ("qr X.npy --block-size 0", "positive whole number"),
        ("qr X.npy --q Q.csv", "must end in .npy"),
        ("solve T.mtx --rtol nan", "expected a number"),
        ("solve T.mtx --jac", "unrecognized"),
    ],
)
def test_bad_usage(cli, command, message):
    result = cli(command)
    assert result.status == 2 and message in result.err.splitlines()[-1]


@pytest.mark.parametrize("command", ["", "qr", "lstsq", "solve", "info"])
def test_help_has_examples(cli, command):
    result = cli(f"{command} --help")
    assert result.status == 0 and f"examples:\n  bgs-mpi {command}" in result.out


def test_an_output_may_start_with_a_tilde(cli):
    assert cli("qr X.npy --q ~Q.npy").status == 0 and np.load("~Q.npy").shape == X.shape


def test_version_and_info(cli, comm):
    assert cli("--version").out == f"bgs-mpi {bgs.__version__}\n"
    report = cli("info --json").json
    assert report["ranks"] == comm.size and "MPI" in report["mpi"] and report["numpy"] == np.__version__
    assert report["kernel_threads"] == 1  # as conftest.py sets BLAS
    assert "instruction set" in cli("info").out


def test_progress_on_request(cli):
    result = cli("qr X.npy --block-size 2 --progress --json")
    assert "6/6" in result.err and result.json["rank"] == 6


def test_qr_of_snapshot_files_with_r_as_csv(cli, comm):
    if comm.rank == 0:
        for k, column in enumerate(X.T):
            np.save(f"u{3 * k}.npy", column.reshape(5, 6))
    cli("qr X.npy --r R.npy")
    for arguments in ("u*.npy", "u0.npy u12.npy u15.npy u3.npy u6.npy u9.npy", "wide.npy --snapshot-axis 0"):
        assert cli(f"qr {arguments} --r R.csv").status == 0
        assert np.array_equal(np.loadtxt("R.csv", delimiter=","), np.load("R.npy"))
    assert "it is an input file" in cli("qr u*.npy --q u12.npy").err


def test_lstsq_by_column_names(cli, comm):
    if comm.rank == 0:
        rows = "".join(f"p{k},{k},{k * k},{1 + 2 * k + 3 * k * k}\n" for k in range(6))
        with open("data.csv", "w") as file:
            file.write(f"name,height,=age,weight\n{rows}")
    command = "lstsq data.csv:=age,height data.csv:weight --intercept"
    printed = dict(line.split() for line in cli(command).out.splitlines()[-3:])
    assert {name: float(x) for name, x in printed.items()} == pytest.approx({"intercept": 1, "=age": 3, "height": 2})
    report = cli(f"{command} --json").json
    assert report["names"] == [*printed] and report["x"] == [*map(float, printed.values())]
    cli(f"{command} --x x.csv")
    with open("x.csv") as file:
        assert [line.partition(",")[0] for line in file] == ['""', '"intercept"', '"\'=age"', '"height"']
    assert np.vstack(comm.allgather(bgs.read("x.csv")))[:, 0].tolist() == report["x"]


def test_lstsq_labels_columns_by_their_numbers_in_the_file(cli, comm):
    if comm.rank == 0:
        np.savetxt("data.txt", [[1 + 2 * k + 3 * k * k, k, k * k] for k in range(6)])
    report = cli("lstsq data.txt:3,2 data.txt:1 --intercept --json").json
    assert report["names"] == ["intercept", "column 3", "column 2"] and report["x"] == pytest.approx([1, 3, 2])


def test_a_complex_solution_in_the_report(cli):
    x = np.array(cli("lstsq X.npy all.npz:Z --json").json["x"]) @ [1, 1j]
    np.testing.assert_allclose(x, np.linalg.lstsq(X, X + 1j * X[::-1], rcond=None)[0], atol=1e-6)


@pytest.mark.ranks(1, 3)
def test_any_name_fits_the_title_of_a_plot(cli, comm):
    name = os.fsdecode(b"\xff$a_$" + b"W" * 200 + b".mtx")
    if comm.rank == 0:
        os.link("T.mtx", name)
    assert cli(f"solve {name} --x x.npy --plot history.svg").status == 0
    with open("history.svg", encoding="utf-8") as plot:
        assert re.search(r"\\xff\$a_\$W{1,15}…W{1,20}\.mtx", plot.read()) and os.path.exists("x.npy")
