"""NumPy, MATLAB and HDF5 files."""

import pickle
import sys
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator
from bgs_mpi.io import MatrixFile, memory

pytestmark = pytest.mark.mpi

X = np.arange(21.0).reshape(7, 3) - 4
Z = X + 1j * X[::-1]


@pytest.fixture(autouse=True)
def own_folder_and_small_chunks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(memory, "CHUNK_BYTES", 48)


def assert_reads(argument, expected, dtype=None):
    file = MatrixFile(argument, Communicator())
    local = file.read_dense()
    assert local.flags.f_contiguous and local.flags.writeable and local.dtype == (dtype or expected.dtype)
    assert np.array_equal(local, expected.reshape(len(expected), -1)[bgs.local_rows(len(expected))])


def refusal(argument):
    with pytest.raises(bgs.InputError) as error:
        MatrixFile(argument, Communicator()).read_dense()
    assert str(error.value).startswith(argument.partition(":")[0])
    return str(error.value)


def save_v73(path, **variables):
    """Write as MATLAB's save -v7.3 does. A dict becomes a struct."""

    def entries(array):
        return np.rec.fromarrays([array.real, array.imag], names="real,imag") if np.iscomplexobj(array) else array

    def store(parent, name, value):
        if isinstance(value, dict):
            item, kind = parent.create_group(name), "struct"
            for field, content in value.items():
                store(item, field, content)
        elif isinstance(value, str):
            item, kind = parent.create_dataset(name, data=[[ord(letter)] for letter in value], dtype="u2"), "char"
        elif scipy.sparse.issparse(value):
            item, kind = parent.create_group(name), "double"
            item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            item["jc"] = value.indptr.astype("u8")
            if value.nnz:
                item["data"], item["ir"] = entries(value.data), value.indices.astype("u8")
        else:
            item, kind = parent.create_dataset(name, data=entries(value.T), compression="gzip"), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


SAVERS = {
    "npz": np.savez_compressed,
    "h5": save_hdf5,
    "mat": lambda path, **arrays: scipy.io.savemat(path, arrays, do_compression=True, oned_as="column"),
    "v4.mat": lambda path, **arrays: scipy.io.savemat(path, arrays, format="4", oned_as="column"),
    "v73.mat": save_v73,
}


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("stored", "working"), [("f8", "f8"), (">f8", "f8"), ("f4", "f4"), (">c8", "c8"), ("i2", "f8"), ("?", "f8")]
)
def test_npy(order, stored, working):
    np.save("X.npy", X.astype(stored, order=order))
    assert_reads("X.npy", X.astype(stored), working)


@pytest.mark.parametrize("array", [X[:, 0], X[:1], Z])
def test_npy_of_other_shapes_and_names(array):
    with open("run 12:30.bin", "wb") as file:
        np.lib.format.write_array(file, array, version=(2, 0))
    assert_reads("run 12:30.bin", array)


@pytest.mark.parametrize("suffix", SAVERS)
def test_choosing_a_variable(suffix):
    SAVERS[suffix](f"one.{suffix}", X=X, dt=np.array([[0.1]]))
    assert_reads(f"one.{suffix}", X)
    SAVERS[suffix](f"many.{suffix}", X=X, Z=Z, b=X[:, 0])
    assert_reads(f"many.{suffix}:Z", Z)
    assert_reads(f"many.{suffix}:b", X[:, 0])
    assert "X (7 x 3), Z (7 x 3), b (7" in refusal(f"many.{suffix}")
    assert "named 'Y', only X (7 x 3)" in refusal(f"many.{suffix}:Y")


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz(layout):
    scipy.sparse.save_npz("A.npz", scipy.sparse.coo_matrix(Z).asformat(layout))
    assert_reads("A.npz", Z)


@pytest.mark.parametrize("suffix", ["mat", "v73.mat"])
@pytest.mark.parametrize("matrix", [X, Z, 0 * X])
def test_suitesparse_layout(suffix, matrix):
    problem = {"title": "a title", "Zeros": scipy.sparse.csc_matrix(X + 1), "A": scipy.sparse.csc_matrix(matrix)}
    name = f"P.{suffix}"
    SAVERS[suffix](name, Problem={**problem, "b": X[:, 1:2]})
    assert_reads(name, matrix)
    assert_reads(f"{name}:Problem.Zeros", X + 1)
    rhs = MatrixFile.right_hand_sides(name, MatrixFile(name, Communicator()))
    assert np.array_equal(rhs.read_dense(), X[rhs.rows, 1:2])
    SAVERS[suffix](name, Problem={"A": problem["A"]})
    with pytest.raises(bgs.InputError, match="Pick one"):
        MatrixFile.right_hand_sides(name, MatrixFile(name, Communicator()))


def test_public_mat_file_equals_its_matrix_market_file(data):
    assert_reads(str(data / "fs_760_1.mat"), scipy.io.mmread(data / "fs_760_1.mtx").toarray())


@pytest.mark.parametrize("chunks", [None, (1, 1), (2, 2), (7, 1), (3, 3)])
def test_hdf5_groups_and_chunks(chunks):
    with h5py.File("run.h5", "w") as file:
        file.create_dataset("flow/X", data=X.astype(">f4"), chunks=chunks)
        file["title"] = "not a matrix"
    for argument in ("run.h5", "run.h5:flow/X", "run.h5:/flow/X"):
        assert_reads(argument, X, "f4")


def test_hdf5_without_the_extra(monkeypatch):
    save_hdf5("X.h5", X=X)
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "pip install h5py" in refusal("X.h5")


def test_one_row_serves_as_a_right_hand_side():
    np.savez("fit.npz", A=X, row=X[:, :1].T, short=X[1:])
    matrix = MatrixFile("fit.npz:A", Communicator())
    rhs = MatrixFile.right_hand_sides("fit.npz:row", matrix)
    assert np.array_equal(rhs.read_dense(), X[rhs.rows, :1]) and "one row as a column" in rhs.notes()[0]
    with pytest.raises(bgs.InputError, match=r"6 x 3 and fit\.npz is 7 x 3"):
        MatrixFile.right_hand_sides("fit.npz:short", matrix)


@pytest.mark.parametrize("name", ["X.npy", "X.h5"])
def test_a_rank_holds_only_its_rows(comm, monkeypatch, name):
    monkeypatch.setattr(memory, "CHUNK_BYTES", 2**16)
    tall = np.ones((30_000, 16))
    np.save(name, tall) if name == "X.npy" else save_hdf5(name, X=tall)
    file = MatrixFile(name, Communicator(comm))
    tracemalloc.start()
    file.read_dense()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.3 * tall.nbytes / comm.size


class Tripwire:
    def __reduce__(self):
        return open, ("unpickled", "w")


def test_nothing_is_unpickled(tmp_path):
    np.save("objects.npy", np.array([Tripwire()] * 2))
    np.savez("objects.npz", X=np.array([Tripwire()] * 2))
    np.savez("sparse.npz", format=np.array(Tripwire()), shape=[1, 1], data=[1])
    (tmp_path / "pickle.npy").write_bytes(pickle.dumps(Tripwire()))
    for name in ("objects.npy", "objects.npz", "sparse.npz", "pickle.npy"):
        assert "pickle" in refusal(name)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("suffix", ["npy", *SAVERS])
def test_cut_off_file(tmp_path, suffix):
    path = tmp_path / f"X.{suffix}"
    np.save(path, X) if suffix == "npy" else SAVERS[suffix](path, X=X)
    whole = path.read_bytes()
    for length in (5, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:length])
        assert "cut off" in refusal(path.name)


def test_headers_that_claim_too_much():
    with open("X.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 10)})
    with zipfile.ZipFile("X.npz", "w") as archive:
        archive.write("X.npy")
    for name in ("X.npy", "X.npz"):
        assert f"{8 * 10**13} bytes, and the file holds 0" in refusal(name)
    with h5py.File("X.h5", "w") as file:
        file.create_dataset("unwritten", (7, 3), "f8")
        file.create_dataset("vast", (10**12, 10), "f8", chunks=(10, 10))[0] = 1
    assert "nothing was written" in refusal("X.h5:unwritten")
    assert "TB of memory" in refusal("X.h5:vast")
    scipy.sparse.save_npz("A.npz", scipy.sparse.coo_matrix((10**7, 10**6)))
    assert "a dense copy of its sparse 10000000 x 1000000 matrix needs" in refusal("A.npz")


def test_sparse_indices_outside_the_matrix():
    np.savez("A.npz", format="csr", shape=[2, 2], data=[1.0], indices=[10**6], indptr=[0, 1, 1])
    assert "damaged" in refusal("A.npz")


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((2, 3, 4)), "3-D array (2 x 3 x 4)"),
        (np.ones((0, 3)), "empty"),
        (np.float64(1), "0-D"),
        (X.astype(np.float16), "float16"),
        (X.astype("U4"), "U4"),
        (np.where(X == 15, np.nan, X), "row 7, column 2 (counted from 1) is nan"),
        (scipy.sparse.csr_matrix(np.where(X == 15, np.inf, X)), "row 7, column 2 (counted from 1) is inf"),
    ],
)
def test_unusable_array(array, message):
    name = "X.npz" if scipy.sparse.issparse(array) else "X.npy"
    (scipy.sparse.save_npz if scipy.sparse.issparse(array) else np.save)(name, array)
    assert message in refusal(name)


def test_wrong_kinds_of_file(tmp_path):
    with open("twice.npy", "wb") as file:
        np.save(file, X)
        np.save(file, X)
    np.save("X.npy", X)
    with zipfile.ZipFile("book.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    for name in ("X.doc", "ascii.mat"):
        (tmp_path / name).write_text("1 2\n")
    causes = {
        "absent.npy": "no such file",
        ".": "folder",
        "twice.npy": "a second one",
        "X.npy:X": "leave out ':X'",
        "book.xlsx": "export it as CSV",
        "X.doc": "Supported are .npy",
        "ascii.mat": "-v7",
    }
    for argument, cause in causes.items():
        assert cause in refusal(argument)


def test_ranks_that_see_different_files(comm):
    if comm.rank < max(1, comm.size - 1):
        np.save("most.npy", X)
    np.save("own.npy", X[comm.rank :])
    if comm.size == 1:
        assert_reads("own.npy", X)
    else:
        assert f"no such file (on rank {comm.size - 1})" in refusal("most.npy")
        assert "different files" in refusal("own.npy")
