"""Text tables and Matrix Market files as people save them."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator
from bgs_mpi.io import MatrixFile, matrix_market, table

pytestmark = pytest.mark.mpi

TABLE = [[1.5, -2], [3, 4250.25], [0.005, 6]]
CLEAN = "1.5,-2\n3,4250.25\n0.005,6\n"
BANNER = "%%MatrixMarket matrix coordinate real general\n"
SPARSE = BANNER + "3 2 3\n1 1 150\n3 1 -2\n2 2 0.25\n"


@pytest.fixture
def read(comm, tmp_path):
    """Read content from a file of this rank's own, and give the whole matrix and the notes."""

    def read(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        file = MatrixFile(str(path), Communicator(comm), **options)
        return np.vstack(comm.allgather(file.read_dense())), " ".join(file.notes())

    return read


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN, ""),
        (CLEAN.rstrip(), ""),
        (CLEAN.replace("\n", "\r\n"), ""),
        (CLEAN.replace("\n", "\r"), ""),
        *[(CLEAN.encode(encoding), "") for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")],
        (gzip.compress(CLEAN.encode("utf-16")), ""),
        *[(CLEAN.replace(",", separator), "") for separator in ("\t", "   ", ";", " | ", ", ", ",\t")],
        (CLEAN.replace("\n", ",\n"), "skipped column 3 (empty"),
        (CLEAN.replace("1.5", "１．５"), ""),
        ("Na,K\n-,mmol\n" + CLEAN, "skipped lines 1-2 (title or header)"),
        ("\t1.5 -2\n\t3 4250.25\n\t0.005 6\n", ""),
        (",1.5,-2\n,3,4250.25\n,0.005,6\n", "skipped column 1 (empty"),
        ('"1.5","-2"\n"3","4250.25"\n"0.005","6"\n', ""),
        ("+1.5,\u22122\n3.,0.425025D+04\n5E-3,6\n", ""),
        *[(CLEAN.replace(",", separator).replace(".", ","), "decimal mark") for separator in ";\t "],
        ('"1,5",-2\n3,"4250,25"\n"0,005",6\n', "decimal mark"),
        ("1,5;-2\n3;4.250,25\n0,005;6\n", "'4.250,25' as 4250.25"),
        ('1.5,-2\n3,"4,250.25"\n0.005,6\n', "'4,250.25' as 4250.25"),
        ("x1,x2\n" + CLEAN, "skipped line 1 (title or header)"),
        ("Größe (µm),Länge\n".encode("cp1252") + CLEAN.encode(), "skipped line 1 (title or header)"),
        ("Run 7 of 12; final\n2024-01-31\n\na,b\n" + CLEAN, "skipped lines 1-2, 4 (title or header)"),
        ("sep=;\na;b\n" + CLEAN.replace(",", ";"), "skipped lines 1-2 (title or header)"),
        ("a,b,c\n" + CLEAN, "has 3 cells, but the rows have 2"),
        ("# 1,2\n" + CLEAN, "skipped line 1 (comment)"),
        ("1.5,-2\n\n,\n3,4250.25\n0.005,6\n \n", "skipped lines 2-3, 6 (empty)"),
        (",a,b\n0,1.5,-2\n1,3,4250.25\n2,0.005,6\n", "skipped column 1"),
    ],
)
def test_table_reads_as_the_clean_one(read, content, note):
    matrix, notes = read(content)
    assert matrix.tolist() == TABLE
    assert note in notes if note else not notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,3\n4,,6\n", "line 2, column 2: the cell is empty"),
        ("1,,3\n4,5,6\n", "line 1, column 2: the cell is empty"),
        (",2,3\n4,5,6\n", "line 1, column 1: the cell is empty"),
        ("1\t2\t3\n4\t\t6\n", "line 2, column 2: the cell is empty"),
        ("1,2,3\n4,5,\n6,7,\n", "line 2, column 3: the cell is empty"),
        ("a,b,c\n1,2,\n4,5,\n", "line 2, column 3: the cell is empty"),
        ('1.5\n""\n2.5\n', "line 2, column 1"),
        ("1,2,3\n4,five,6\n", "line 2, column 2: 'five'"),
        ("1,two,3\n4,5,6\n", "line 1, column 2: 'two'"),
        ("a,b,c\n1,two,3\n4,5,6\n", "line 2, column 2: 'two'"),
        ("a,b\nNA,NA\n1,2\n", "line 2, column 1: 'NA'"),
        ("load\nabout 12\n2\n3\n", "line 2, column 1: 'about'"),
        ("1.5x\n2\n3\n", "line 1, column 1: '1.5x'"),
        ("1,2\n#DIV/0!,4\n5,6\n", "line 2, column 1: '#DIV/0!'"),
        ("1,2\nnan,4\n", "line 2, column 1: 'nan'"),
        ("1.5,2\n3,1e999\n", "line 2, column 2: '1e999'"),
        ("1,2\n3,1_0\n", "line 2, column 2: '1_0'"),
        ("name,x\nfirst,1.5\nsecond,2.5\n", "line 2, column 1: 'first'"),
        ("1,2\n3,4\nTotal,6\n", "line 3, column 1: 'Total'"),
        ("1,2,3\n4,5\n6,7,8\n", "line 2, column 3: the row is ragged"),
        ("1 2\n3 4 5\n6 7\n", "line 2, column 3: the row is ragged"),
        ("1,2\n3,4,5\n6,7,8\n", "line 1, column 3: the row is ragged"),
        ("1,5;2\n3.5;4\n", "line 1, column 1: '1,5'"),
        ("1,234\t5\n6\t7\n", "--decimal"),
        ("1.234;5\n6;7\n", "--decimal"),
        ("1,05\n2,5\n", "--decimal"),
        ("y\n1.234,5\n2,5\n", "--decimal"),
        ("1\xa0234,5\n2,5\n", "--decimal"),
        ("y\n1,5\n2,5\n", "--decimal"),
        ("0,1,2\n0.5,1.0,2.5\n", "numbers the columns"),
        ("a,b\n", "no row of numbers"),
        ("", "empty"),
        (bytes(range(256)), "binary data"),
    ],
)
def test_doubtful_table_is_refused_with_its_place(read, content, message):
    with pytest.raises(bgs.InputError, match=r"table\.csv") as error:
        read(content)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("content", "decimal", "expected"),
    [
        ("1,234\t5\n", "point", [[1234, 5]]),
        ("1,234\t5\n", "comma", [[1.234, 5]]),
        ("1,05\n2,5\n", "point", [[1, 5], [2, 5]]),
        ("1,05\n2,5\n", "comma", [[1.05], [2.5]]),
        ("1 234.5\t6\n", None, [[1234.5, 6]]),
        ("1.5 2.5\t6\n", None, [[1.5, 2.5, 6]]),
        ("1.234,5\n2,5\n", "comma", [[1234.5], [2.5]]),
        ("1,5\n2,5\n", None, [[1, 5], [2, 5]]),
        (" (1.0e+00+2.0e+00j)  (0.0e+00-1.0e-01j)\n", None, [[1 + 2j, -0.1j]]),
        ("1+2i,3\n-4.5i,1e2-1e-1i\n", None, [[1 + 2j, 3], [-4.5j, 100 - 0.1j]]),
    ],
)
def test_spelling_of_numbers(read, content, decimal, expected):
    assert read(content, decimal=decimal)[0].tolist() == expected


@settings(max_examples=40)
@given(
    matrix=arrays(float, st.tuples(st.integers(1, 5), st.integers(2, 4)), elements=st.floats(-1e300, 1e300)),
    style=st.sampled_from([",.", ";.", "\t.", " .", ";,", "\t,", " ,"]),
)
def test_every_float_survives_every_style(tmp_path_factory, matrix, style):
    path = tmp_path_factory.getbasetemp() / "round-trip.txt"
    path.write_text("".join(style[0].join(f"{x:.17e}".replace(".", style[1]) for x in row) + "\n" for row in matrix))
    file = MatrixFile(str(path), Communicator())
    assert np.array_equal(file.read_dense(), matrix[file.rows])


def test_line_numbers_hold_across_batches(read, monkeypatch):
    monkeypatch.setattr(table, "ROWS_PER_BATCH", 2)
    monkeypatch.setattr(matrix_market, "LINES_PER_BATCH", 2)
    assert read(CLEAN)[0].tolist() == TABLE
    with pytest.raises(bgs.InputError, match="line 5, column 2"):
        read(CLEAN + "\n7,?\n")
    with pytest.raises(bgs.InputError, match="line 7, '4 2 1'"):
        read(SPARSE.replace("2 2 0.25", "\n%\n4 2 1"), "A.mtx")


@pytest.mark.parametrize(("name", "shape"), [("Longley", (16, 7)), ("Filip", (82, 2)), ("Wampler4", (21, 2))])
def test_nist_files_are_read_from_line_61(read, data, name, shape):
    path = data / f"{name}.dat"
    matrix, notes = read(path.read_bytes(), path.name)
    assert matrix.shape == shape and "60 (title or header)" in notes
    assert np.array_equal(matrix, np.loadtxt(path, skiprows=60))


@pytest.mark.parametrize(
    "content",
    [
        SPARSE,
        SPARSE.replace("\n", "\r\n"),
        "\n  " + SPARSE.replace("\n", " \n\n\t "),
        SPARSE.upper(),
        SPARSE.lower(),
        SPARSE.replace("150", "1.5D+02").replace("0.25", "2.5d-1"),
        SPARSE.replace("\n3", "\n% Gödel\n3").encode("latin-1"),
        SPARSE.replace("real", "double").replace(" ", "\t"),
        SPARSE.encode("utf-8-sig"),
        SPARSE.encode("utf-16"),
        gzip.compress(SPARSE.encode()),
        "%%MatrixMarket matrix array real general\n3 2\n150\n0\n-2\n0\n.25\n0\n",
    ],
)
@pytest.mark.parametrize("name", ["A.mtx", "A.txt"])
def test_matrix_market_reads_as_the_clean_one(read, content, name):
    matrix, notes = read(content, name)
    assert matrix.tolist() == [[150, 0], [0, 0.25], [-2, 0]] and not notes


@pytest.mark.parametrize("layout", [np.array, scipy.sparse.coo_matrix])
@pytest.mark.parametrize(
    ("field", "symmetry"),
    [
        *[(field, symmetry) for field in ("integer", "real", "complex") for symmetry in ("general", "symmetric")],
        ("real", "skew-symmetric"),
        ("complex", "skew-symmetric"),
        ("complex", "hermitian"),
    ],
)
def test_every_header_form(read, tmp_path, monkeypatch, layout, field, symmetry):
    if (field, symmetry) == ("complex", "skew-symmetric"):
        pytest.importorskip("scipy", "1.12")  # the writer of earlier ones adds the diagonal, against the format
    monkeypatch.setattr(matrix_market, "LINES_PER_BATCH", 4)
    real, imaginary = np.random.default_rng(0).integers(-9, 9, (2, 5, 5))
    A = {"integer": real, "real": real / 8, "complex": real + 1j * imaginary}[field]
    A = {"general": A[:, :3], "symmetric": A + A.T, "skew-symmetric": A - A.T, "hermitian": A + A.conj().T}[symmetry]
    scipy.io.mmwrite(tmp_path / "written.mtx", layout(A), field=field, symmetry=symmetry)
    assert np.array_equal(read((tmp_path / "written.mtx").read_bytes(), "A.mtx")[0], A)


@pytest.mark.parametrize(
    ("content", "expected", "note"),
    [
        ("matrix coordinate pattern symmetric\n2 2 2\n2 1\n2 2\n", [[0, 1], [1, 1]], ""),
        ("matrix coordinate real symmetric\n2 2 1\n1 2 3\n", [[0, 3], [3, 0]], ""),
        ("matrix coordinate real general\n2 1 0\n", [[0], [0]], ""),
        ("vector coordinate real general\n3 1\n2 7\n", [[0], [7], [0]], ""),
        ("vector array complex general\n2\n1 2\n3 4\n", [[1 + 2j], [3 + 4j]], ""),
        ("matrix coordinate real general\n2 1 2\n2 1 1\n2 1 2\n", [[0], [3]], "more than once"),
        ("matrix array real general\n2 1\n1.25\n1.2", [[1.25], [1.2]], "no line end"),
    ],
)
def test_rarer_matrix_market_forms(read, content, expected, note):
    matrix, notes = read(f"%%MatrixMarket {content}", "A.mtx")
    assert matrix.tolist() == expected and note in notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SPARSE.replace("3 2 3", "3 2 4"), "promises 4 entries, and the file holds 3"),
        (SPARSE.replace("3 2 3", "3 2 2"), "line 5, '2 2 0.25': the header promises only 2"),
        (SPARSE.replace("3 2 3", f"3 2 {10**15}"), f"promises {10**15} entries, and the file has"),
        (SPARSE.replace("3 2 3", f"{10**9} {10**6} 3"), "of memory"),
        (SPARSE.replace("3 2 3", "3 2"), "line 2 must give the numbers of rows, columns, entries"),
        (SPARSE.replace("0.25", "0,25"), "line 5"),
        (SPARSE.replace("0.25", "0.25 1"), "line 5"),
        (SPARSE.replace("0.25", "nan"), "line 5"),
        (SPARSE.replace("3 1 -2", "0 1 -2"), "counted from 1"),
        (SPARSE.replace("3 1 -2", "1.5 1 -2"), "counted from 1"),
        (SPARSE.replace("real", "quaternion"), "'quaternion'"),
        (SPARSE.replace("general", "symmetric"), "must be square"),
        (SPARSE.removeprefix(BANNER), "line 1 must be like"),
        (BANNER, "ends before"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 5\n2 1 5\n", "has both"),
        (BANNER.replace("general", "skew-symmetric") + "2 2 1\n1 1 5\n", "diagonal"),
        (gzip.compress(SPARSE.encode())[:-12], "cut off"),
    ],
)
def test_bad_matrix_market_is_refused_with_its_cause(read, content, message):
    with pytest.raises(bgs.InputError, match=r"A\.mtx") as error:
        read(content, "A.mtx")
    assert message in str(error.value)


def test_public_matrices_agree_with_scipy(comm, data):
    paths = sorted(data.glob("*.mtx*"))
    assert paths
    for path in paths:
        file = MatrixFile(str(path), Communicator(comm))
        expected = scipy.sparse.csr_matrix(scipy.io.mmread(path))[file.rows]
        assert (scipy.sparse.csr_matrix(file.read()) != expected).nnz == 0, path
