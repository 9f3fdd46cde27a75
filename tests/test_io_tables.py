"""Text as pandas, R, Octave, MATLAB and Fortran write it: read right, or refused with a remedy that works."""

import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from launching import ROOT

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator
from bgs_mpi.io import MatrixFile, matrix_market, table

pytestmark = pytest.mark.mpi

INPUTS = ROOT / "tests/samples/inputs"
THREE = [[1.5, 2.5], [3.5, 4.5], [5.5, 7.5]]
SPARSE = [[2.5, 0], [0, 4], [1.5, 0], [0, 0], [0, 7]]
PEOPLE = (INPUTS / "people.csv").read_text()
OCTAVE = (INPUTS / "octave_variables.txt").read_text()
RECTANGULAR = (INPUTS / "rectangular.rra").read_text()


def whole(argument, **options):
    file = MatrixFile(str(argument), Communicator(), **options)
    return np.vstack(file.comm.allgather(file.read_dense())).tolist(), " ".join(file.notes())


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content, argument="t.txt", **options):
        (tmp_path / argument.partition(":")[0]).write_text(content)
        return whole(argument, **options)

    return read


@pytest.mark.parametrize(
    ("name", "expected", "note"),
    [
        ("pandas_filtered.csv", [*THREE, [1, 1]], "row labels"),
        ("r_naomit.csv", [*THREE, [1, 1]], "row labels"),
        ("r_names.csv", [[21, 2.62], [22.8, 2.32], [18.1, 3.46]], "row labels"),
        ("pandas_default.csv", THREE, "row labels"),
        ("octave_sparse.txt", SPARSE, ""),
        ("octave_diag.txt", [[1, 0, 0], [0, 2, 0], [0, 0, 3]], ""),
        ("trailing_comment.txt", [*THREE, [1, 1]], "comment at the end of line 1"),
        ("mtx_comment_before_banner.txt", SPARSE, ""),
        ("cut_off.txt", [[1.5e-3, 2.5e-3], [3.5e-3, 4.5e-3], [5.5e-3, 7.5]], "check that it is whole"),
        ("fortran_complex.dat", [[1 + 2j, 3 + 4j], [5 + 6j, 7 + 8j], [1 + 2j, 3 + 4j]], ""),
        ("fortran_exponent.dat", [[3, 4], [5, 7], [1e-101, 2]], ""),
        ("header_constant.csv", [[1, x, x * x] for x in (2, 3, 4, 5)], "line 1 (title"),
        ("header_units.csv", [[1.5, 2.5, 1], [3.5, 4.5, 2], [5.5, 7.5, 4]], "lines 1-2 (title"),
        ("hermitian.mtx", [[1, 2.5 + 1e-3j], [2.5 - 1e-3j, 3]], ""),
        ("matlab_semicolons.txt", [[1200], [3400], [5700]], "as in MATLAB"),
        ("data.out", [[1, 2], [3, 4], [5, 7]], ""),
        ("pattern_with_values.mtx", [[1, 0], [0, 1]], ""),
    ],
)
def test_sample_is_read(name, expected, note):
    matrix, notes = whole(INPUTS / name)
    assert matrix == expected and (note in notes if note else not notes)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("fortran_stars_first.dat", r"line 1, column 1: '\*{8}' is not a finite number$"),
        ("missing_in_first_row.csv", "line 2, column 1: 'missing' is not a finite number$"),
        ("nan_in_first_row.csv", "line 2, column 2: 'NaN' is not a finite number$"),
        ("octave_bin.mat", "Octave's binary format"),
    ],
)
def test_sample_is_refused(name, message):
    with pytest.raises(bgs.InputError, match=message):
        whole(INPUTS / name)


@pytest.mark.parametrize("name", ["pandas_no_index.csv", "size_line.txt"])
def test_both_remedies_for_a_doubtful_first_row_work(read, name):
    content = (INPUTS / name).read_text()
    matrix, notes = read(content)
    assert matrix[1:] == THREE and "If so, give --header 1; if it is data, --header 0" in notes
    assert read(content, header=1) == (THREE, "t.txt: skipped line 1 (title or header)")
    assert read(content, header=0) == (matrix, "")
    assert read(content, "t.txt:1", header=1)[0] == [row[:1] for row in THREE]


@pytest.mark.parametrize(
    "content",
    [
        ",a,b\n0.1,1.5,2.5\n0.2,3.5,4.5\n0.3,5.5,7.5\n",
        "a b\n1 1.5 2.5\n2 3.5 4.5\n4 5.5 7.5\n",
        "#,a,b\n0,1.5,2.5\n2,3.5,4.5\n3,5.5,7.5\n",
    ],
)
def test_following_the_advice_on_row_labels_gives_the_matrix(read, content):
    matrix, notes = read(content)
    assert [row[1:] for row in matrix] == THREE and "'t.txt:2-3'" in notes
    assert read(content, "t.txt:2-3")[0] == THREE


@pytest.mark.parametrize(
    "content",
    [
        '"a" "b"\n"1" 1.5 2.5\n"Mazda RX4" 3.5 4.5\n"9" 5.5 7.5\n',
        '"";"a";"b"\n"x.1";1,5;2,5\n"y";3,5;4,5\n"z";5,5;7,5\n',
        ",,a,b\nu,0,1.5,2.5\nu,1,3.5,4.5\nv,0,5.5,7.5\n",
        "\ta\tb\n2024-01-01\t1.5\t2.5\n2024-01-02\t3.5\t4.5\n2024-01-03\t5.5\t7.5\n",
        "Title,,\n,a,b\n,m,1/s\n5,1.5,2.5\n5,3.5,4.5\n1,5.5,7.5\n",
    ],
)
def test_row_labels_of_any_kind(read, content):
    assert read(content)[0] == THREE


@pytest.mark.parametrize("name", ["", "Unnamed: 0"])
def test_row_labels_in_the_last_column_are_data_with_a_doubt(read, name):
    content = f"a,b,{name}\n1.5,2.5,0\n3.5,4.5,2\n5.5,7.5,3\n"
    matrix, notes = read(content)
    assert [row[2] for row in matrix] == [0, 2, 3] and "column 3 has no name" in notes
    assert read(content, "t.txt:a,b")[0] == THREE
    for unlike_labels in (content.replace(",3\n", ",2\n"), content.replace(",3\n", ",3.5\n")):
        assert "no name" not in read(unlike_labels)[1]


@pytest.mark.parametrize(
    ("content", "argument", "expected"),
    [
        (PEOPLE, "age,height", [[35, 1.8], [51, 1.6], [20, 1.7]]),
        ("A study, with a title\n" + PEOPLE.replace("age\n", "age\n,m,,years\n"), "height", [[1.8], [1.6], [1.7]]),
        (PEOPLE.partition("\n")[2], "4,2", [[35, 1.8], [51, 1.6], [20, 1.7]]),
        ("id;x (m);2020\nv1.2;1,5;3\nv1.3;2,5;4\n", "x (m),2020", [[1.5, 3], [2.5, 4]]),
        ('"a,b",c\n1.5,x\n', '"a,b"', [[1.5]]),
        ('x,note\n1.5,"in\n\n2.5,three"\n3.5,5" long\n', "x", [[1.5], [3.5]]),
        ("# t u v\n1 2 3\n4 5 6\n", "v,t", [[3, 1], [6, 4]]),
        ("x,y\n1.5,NA\n2.5,3\n", "x", [[1.5], [2.5]]),
    ],
)
def test_columns_by_name_or_number(read, content, argument, expected):
    assert read(content, f"t.txt:{argument}")[0] == expected


@pytest.mark.parametrize(
    ("content", "argument", "message"),
    [
        (PEOPLE, "", "Name the columns that hold the numbers, as in 't.txt:height,age'"),
        (PEOPLE, "weight", "no column 'weight'. Choose from 'name', 'height', 'born', 'age', or the numbers 1 to 4"),
        (PEOPLE.replace("born", "age"), "age", "2 columns are named 'age'"),
        (PEOPLE.replace("1.8", "tall").replace("35", "old"), "height", "line 2, column 2: 'tall'"),
        (PEOPLE.replace("1.8", "").replace("35", ""), "height", "line 2, column 2: the cell is empty"),
        ("name,x,note\nAl,1.5,a\nBo,7,2.5,\nCy,3.5,c\n", "x", "line 3, column 4: the row is ragged"),
        ("colour,x\nred,1.5\n#00ff00,2.5\nblue,3.5\n", "x", "may be a comment or a row"),
        ("colour,x\n#00ff00,2.5\nred,1.5\nblue,3.5\n", "x", "may be a comment or a row"),
        ('x,note\n1.5,"open\n2.5,b\n3.5,a\n', "x", "line 2: the quote"),
        (PEOPLE + "Total,5.1,,106\n", "height", "may sum up the rows above"),
        (",a,b\nu,NA,NA\nv,1,2\n", "", "line 2, column 2: 'NA'"),
        ("1,NA\nfoo,bar\n3,4\n", "", "line 1, column 2: 'NA'"),
        ("1.5 2.5 ! the first of them\n3.5 4.5\n5.5 7.5\n", "", "line 1, column 3"),
        ("A =\n\n   1.0e+03 *\n\n    1.5000    2.5000\n    3.5000    4.5000\n", "", "common scale factor"),
        ("1.5 2.5;\n3.5 4.5;\n", "", "as in MATLAB"),
        ("a,b,c\n1.5,N/A\n1,2,3\n4,5,6\n", "", "line 2, column 2: 'N/A'"),
        ("a b\n-nan(ind) -nan(ind)\n1 2\n3 4\n", "", "line 2, column 1: '-nan(ind)'"),
        ("-nan(ind)\n1.5\n2.5\n", "", "line 1, column 1: '-nan(ind)'"),
        ("t,a,b\n,0.5,2\n1,3,4\n2,5,6\n", "", "line 2, column 1: the cell is empty"),
    ],
)
def test_what_could_be_data_is_never_dropped(read, content, argument, message):
    with pytest.raises(bgs.InputError, match=re.escape(message)):
        read(content, f"t.txt:{argument}")


def test_later_batches(read, monkeypatch):
    monkeypatch.setattr(table, "ROWS_PER_BATCH", 1)
    monkeypatch.setattr(table, "HEAD_LINES", 3)
    rows = "".join(f"{k};{-k}\n" for k in range(5, 25))
    matrix, notes = read(f"a;b\n{rows}\n# note\n1,5;2\n{rows}1+2i;0\n")
    assert matrix == [*(plain := [[k, -k] for k in range(5, 25)]), [1.5, 2], *plain, [1 + 2j, 0]]
    assert "line 23 (comment)" in notes and "line 22 (empty)" in notes
    text = "a line\n" * 9
    assert read("a,b\n" + f'1.5,x\n2.5,"{text}"\n' * 2, "t.txt:a")[0] == [[1.5], [2.5]] * 2
    with pytest.raises(bgs.InputError, match="line 42, column 2"):
        read(f"a;b\n{rows}{rows}1;x\n")


def test_octave_variables(read):
    assert read(OCTAVE.replace("\n", " \n"), "o.mat:Z")[0] == [[1 + 2j, 3 - 4j], [0.5, 1j]]
    assert read(OCTAVE, "o.mat:F", snapshot_axis=2)[0] == [[1, 3], [2, 4]]
    for content, argument, message in [
        (OCTAVE, "o.txt", r"Z \(2 x 2\), F \(2 x 1 x 2\). Pick one"),
        (OCTAVE.replace(" (0.5,0) (0,1)\n", ""), "o.txt:Z", "cut off"),
        (OCTAVE.replace("string", "scalar struct"), "o.txt:Z", "save -v7"),
    ]:
        with pytest.raises(bgs.InputError, match=message):
            read(content, argument)


@pytest.mark.parametrize(
    "entry",
    [
        "2 1 1.5e",
        "2 1 1e+",
        "2 1 5-3",
        "2 1 1.5.2",
        "2 1.5 3",
        "2 1 ",
        "2  1",
        " 2 1",
        "2 1 -",
        "2 1 .",
        "2 1 1e999",
        "2 1 1e2.5",
        "2 1 1e2e2",
        "-2 1 1",
        "2 1 --1",
        "2 1 .e1",
    ],
)
def test_the_fast_matrix_market_parser_gets_no_doubtful_line(read, entry):
    with pytest.raises(bgs.InputError, match="line 4"):
        read(f"%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 1.5000\n{entry}\n2 2 1\n")


def test_both_matrix_market_parsers_give_the_same_bits(read, monkeypatch):
    random = np.random.default_rng(0)
    values = (random.standard_normal(200) * 10.0 ** random.integers(-320, 300, 200)).tolist()
    content = "%%MatrixMarket matrix array real general\n200 1\n" + "".join(f"{x!r}\n" for x in values)
    assert read(content)[0] == [[x] for x in values]
    monkeypatch.setattr(matrix_market, "_parse_plain", lambda *_: None)
    assert read(content)[0] == [[x] for x in values]
    with pytest.raises(bgs.InputError, match="write real in the header"):
        read("%%MatrixMarket matrix coordinate pattern general\n2 2 1\n1 1 2.5\n")


def harwell_boeing(kind, sizes, formats, *lines):
    sizes = "".join(f"{size:14}" for size in (*sizes, 0))
    return "\n".join(["A title", f"{3:14}{1:14}{1:14}{1:14}", f"{kind:14}{sizes}", formats, *lines, ""])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (RECTANGULAR, [[150, 0], [0, 0.25], [-2e-100, 0]]),
        (harwell_boeing("psa", (2, 2, 2), "(3I2) (2I2)", " 1 3 3", " 1 2"), [[1, 1], [1, 0]]),
        (harwell_boeing("iza", (2, 2, 1), "(3I2) (2I2) (9I3)", " 1 2 2", " 2", " -7"), [[0, 7], [-7, 0]]),
        ((INPUTS / "hermitian.rb").read_text(), [[0, 1 + 2j], [1 - 2j, 0]]),
    ],
)
def test_harwell_boeing_forms(read, content, expected):
    assert read(content, "A.any")[0] == expected


def test_harwell_boeing_right_hand_side_and_faults(read):
    read(RECTANGULAR, "A.rra")
    rhs = MatrixFile.right_hand_sides("A.rra", MatrixFile("A.rra", Communicator()))
    assert rhs.read_dense().tolist() == [[1], [-2], [3.5]][rhs.rows]
    for old, new, message in [
        ("RRA", "RRE", "unassembled"),
        ("\n13\n", "\n14\n", "indices"),
        ("3.5\n", "3.", "cut off"),
        ("2.500", " 2500", "decimal point"),
    ]:
        with pytest.raises(bgs.InputError, match=message):
            read(RECTANGULAR.replace(old, new), "A.rra")


def test_harwell_boeing_as_scipy_writes_it(tmp_path):
    A = scipy.sparse.random(30, 30, 0.2, "csc", random_state=0, data_rvs=np.random.default_rng(0).standard_normal)
    scipy.io.hb_write(tmp_path / "A.rb", A)
    assert whole(tmp_path / "A.rb")[0] == A.toarray().tolist()
