"""Where a table's data begin: found, doubted with a warning, or given by the user."""

import json
import re
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from compare_tables import read as outcome
from compare_tables import save
from mpi4py import MPI
from table_corpus import corpus

import bgs_mpi as bgs
from bgs_mpi.cli import main

BODY = "10,1.5,3.25\n20,2.5,1.75\n30,4.25,2.5\n"
X = [[10, 1.5, 3.25], [20, 2.5, 1.75], [30, 4.25, 2.5]]
WITHOUT_LABELS = [row[1:] for row in X]
PROBES = "# Probe 0 (0 0 0)\n# Probe 1 (1 0 0)\n# Time\n0.1  (1 2 -3e-05)  (4 5 6)\n0.2  (7 8 9)  (1.5 2.5 3.5)\n"


@pytest.fixture
def read(tmp_path, monkeypatch):
    """The matrix and the warnings."""
    monkeypatch.chdir(tmp_path)

    def read(content, columns="", **options):
        (tmp_path / "t.csv").write_text(content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            matrix = bgs.read(f"t.csv:{columns}", comm=MPI.COMM_SELF, **options)
        return matrix.tolist(), " ".join(str(warning.message) for warning in caught)

    return read


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (",Inlet,\ntime,T1,T2\n" + BODY, X),
        (",Inlet,Outlet\ntime,T1,T2\n" + BODY, X),
        ("step,a,b\n" + BODY.replace("\n", ",\n"), X),
        (",a,b\n,1,2.5\n,2,3.5\n", [[1, 2.5], [2, 3.5]]),
        ("error\n1.5\n2.5\n", [[1.5], [2.5]]),
        ("a,b,c\nError,0.5,0.5\nd,e,f\n" + BODY, X),
        ("Operator: lab 2\n" * 1200 + "t,a,b\n" + BODY, X),
        ("10 20 # nx and ny\nx y\n5 2\n3 4\n", [[5, 2], [3, 4]]),
        ('"t" "10 m"\n1.5 2\n3 4\n', [[1.5, 2], [3, 4]]),
        ('"1,5 2,5"\n"3,5 4,5"\n', [[1.5, 2.5], [3.5, 4.5]]),
        ("a,b\nm,s\n1,05\n2,50\n", [[1, 5], [2, 50]]),
        ("Results\n" + "1,5\n" * 300 + "2,-1\n", [[1, 5]] * 300 + [[2, -1]]),
        (",a,b\n0,1.5,2\n1,3,4\n", [[1.5, 2], [3, 4]]),
        ('"a" "b"\n"1" 1.5 2\n"2" 3 4\n', [[1.5, 2], [3, 4]]),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_read_without_a_doubt(read, content, expected):
    assert read(content) == (expected, "")


@pytest.mark.parametrize(
    ("content", "header", "expected", "doubt"),
    [
        ("0,1\n0.1,0.995\n0.2,0.98\n", 0, [[0, 1], [0.1, 0.995], [0.2, 0.98]], "may be a header"),
        ("1,2,3\n4,5,6\n7,8,9.5\n1,0,2\n", 0, [[1, 2, 3], [4, 5, 6], [7, 8, 9.5], [1, 0, 2]], "size"),
        ("3\n0.5\n1.5\n2.25\n", 0, [[3], [0.5], [1.5], [2.25]], "size"),
        ("Results\n0,1,2\n0.5,1.5,2.5\n", 1, [[0, 1, 2], [0.5, 1.5, 2.5]], "may be a header"),
        ("2019,2020\n0.5,1.5\n2.5,3.5\n", 0, [[2019, 2020], [0.5, 1.5], [2.5, 3.5]], "may be a header"),
        ("2 # rows\n0.5\n1.5\n", 1, [[0.5], [1.5]], "size of the table, and was skipped"),
        ("t a b\n******** ******** ********\n" + BODY.replace(",", " "), 2, X, "damaged row"),
        ("t,a,b\n********\n" + BODY, 2, X, "damaged row"),
        ("*" * 16 + "\n" + BODY, 1, X, "damaged row"),
        ("3 3 ! rows and columns\n" + BODY.replace(",", " "), 1, X, "damaged row"),
        ("y\nlost\n1.5\n2.5\n", 2, [[1.5], [2.5]], "damaged row"),
        ("time,T1,T2\n,K,K\n" + BODY, 2, X, "may hold row labels"),
        (",Inlet\nstep,a\n1,0.5\n2,0.25\n", 2, [[1, 0.5], [2, 0.25]], "may hold row labels"),
        ("t,a,b\nmissing\n" + BODY, 2, X, "damaged row"),
        ("NA,***,***\n" + BODY, 1, X, "damaged row"),
        ("step,a\n,m\n1,0.5\n2,0.25\n", 2, [[1, 0.5], [2, 0.25]], "may hold row labels"),
        (",a,b\n" + BODY, 1, WITHOUT_LABELS, "skipped as row labels"),
        (",a\n" + "".join(f"{k + k // 299},1.5\n" for k in range(300)), 1, [[1.5]] * 300, "skipped as row labels"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_doubt_is_a_warning_that_header_settles(read, content, header, expected, doubt):
    matrix, said = read(content)
    assert matrix == expected and doubt in said
    assert read(content, header=header) == (expected, "")


@pytest.mark.parametrize(
    ("heading", "expected"),
    [
        ("0,1,2\n", [[1.5, 2.5, 3.5]] * 2),
        ("2024\nRun of the day\nt,a,b\n", X),
        ("t,2 m,10 m\n", X),
        ("t,a,b\n-,-,-\n", X),
        (",2019,2020\n", WITHOUT_LABELS),
    ],
)
def test_following_the_advice_on_a_heading_gives_the_matrix(read, heading, expected):
    content = heading + (BODY if len(expected) == 3 else "1.5,2.5,3.5\n" * 2)
    with pytest.raises(bgs.InputError, match="give --header") as error:
        read(content)
    assert read(content, header=int(re.search(r"--header (\d+)", str(error.value))[1])) == (expected, "")


@pytest.mark.parametrize("names", ["Measured values", "a b"])
def test_only_choosing_columns_settles_a_header_that_is_one_name_short(read, names):
    """A title looks like the header of R's write.table(quote=FALSE), and --header 1 is true of both."""
    content = f"{names}\n" + BODY.replace(",", " ")
    for header in None, 1:
        matrix, said = read(content, header=header)
        assert matrix == X and "may hold row labels" in said and "'t.csv:2-3'" in said
    assert read(content, "2-3") == (WITHOUT_LABELS, "")
    assert read(content, "1-3") == (X, "")


def test_a_first_row_with_a_mark_in_the_chosen_column(read):
    matrix, said = read("site,x\nOslo,failed\nLima,1.5\nBern,2.5\n", "2")
    assert matrix == [[1.5], [2.5]] and "line 2, 'Oslo,failed', may be a damaged row" in said


def test_header_counts_every_line_and_guesses_nothing(read):
    assert read("# note\n\n1,2,3\n" + BODY, header=np.int64(3)) == (X, "")
    assert read("2019,2020,2021\n" + BODY, "2021,2019", header=1)[0] == [[row[2], row[0]] for row in X]
    assert read("1,2,3\n" * 1500 + BODY, header=1500)[0] == X
    with pytest.raises(bgs.InputError, match="line 1, column 1: 't'"):
        read("t,a,b\n" + BODY, header=0)
    with pytest.raises(bgs.InputError, match="no row of numbers below line 3"):
        read(BODY, header=3)


@pytest.mark.parametrize("columns", ["", "2-4"])
def test_a_blank_corner_marks_a_header_of_numbers(read, columns):
    A = np.random.default_rng(0).standard_normal((8, 3))
    assert read(pd.DataFrame(A, columns=[0.0, 0.1, 0.2]).to_csv(), columns) == (A.tolist(), "")


def test_summary_rows(read):
    content = ",a\nAl,1\nBo,3\nMean,2\n"
    matrix, said = read(content + "SD,1.4\n")
    assert len(matrix) == 4 and "line 4, 'Mean,2', may sum up" in said and "line 5" in said
    with pytest.raises(bgs.InputError, match="if it is data, give --header 1"):
        read(content)
    assert read(content, header=1)[0] == [[1], [3], [2]]


def test_openfoam_probes(read):
    with pytest.raises(bgs.InputError, match=r"line 4.* holds vectors.*'t\.csv:2-7'"):
        read(PROBES)
    assert read(PROBES, "2-7") == ([[1, 2, -3e-5, 4, 5, 6], [7, 8, 9, 1.5, 2.5, 3.5]], "")


def test_a_wide_table(read):
    A = np.arange(40_000).reshape(2, -1) % 7 + 0.5
    assert read(pd.DataFrame(A, index=["u", "v"]).to_csv()) == (A.tolist(), "")


def test_the_generated_tables(tmp_path):
    """compare_tables.py has the full count, and the comparison with the releases."""
    verdicts = Counter()
    for table in corpus(500):
        argument = save(table, tmp_path / "t.txt")
        verdict = table.verdict(*outcome(argument)[:2])
        verdicts[verdict] += table.truth is not None
        # Nothing tells a name such as 2019 from data, if it stands alone or above round numbers.
        assert verdict != "silently wrong" or table.kind == "numbers_as_names", table.lines
        if verdict != "right" and table.truth is not None:
            # What is left to say is which columns are labels.
            width = table.truth.shape[1]
            settled = [
                table.verdict(*outcome(f"{tmp_path}/t.txt:{columns}", header=table.header, decimal=table.decimal)[:2])
                for columns in (table.columns, f"2-{width + 1}", f"1-{width}")
            ]
            assert "right" in settled, table.lines
    assert verdicts["right"] > 0.85 * verdicts.total()


@pytest.mark.mpi
def test_header_is_checked_and_agreed_on(comm, tmp_path):
    path = comm.bcast(tmp_path / "t.csv")
    if comm.rank == 0:
        path.write_text("1,2,3\n" + BODY)
        np.save(path.with_suffix(".npy"), X)
    comm.barrier()
    assert bgs.read(path, header=1).tolist() == X[bgs.local_rows(3)]
    with pytest.warns(UserWarning, match="not a text table"):
        assert bgs.read(path.with_suffix(".npy"), header=1).tolist() == X[bgs.local_rows(3)]
    for bad in -1, True, 1.0, "1", *[0] * (comm.size > 1):
        with pytest.raises(bgs.InputError, match="header"):
            bgs.read(path, header=bad if comm.rank == comm.size - 1 else 1)


@pytest.mark.parametrize(("rhs", "header"), [("b.csv", "1"), ("bare.csv", "1,0"), ("bare.csv", "1,"), ("b.npy", "1")])
def test_header_for_a_command_that_reads_two_files(tmp_path, monkeypatch, capsys, rhs, header):
    monkeypatch.chdir(tmp_path)
    np.savetxt("A.csv", [[2019, 2020, 2021], *X], "%g", ",")
    np.save("b.npy", b := np.array(X) @ [1, 2, 3])
    np.savetxt("b.csv", [2022, *b])
    np.savetxt("bare.csv", b)
    assert main(["lstsq", "A.csv", rhs, "--header", header, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["x"] == pytest.approx([1, 2, 3])
    with pytest.raises(SystemExit):
        main(["lstsq", "A.csv", rhs, "--header", f"{header},1,1"])
    assert "expected a number of lines" in capsys.readouterr().err
