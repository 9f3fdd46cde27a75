"""Binary files that leave something open: each is read rightly, or warned of, or refused with advice that works."""

import shlex
import struct
import sys
import types

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from test_io_simulations import SAMPLES, A

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator
from bgs_mpi.io import MatrixFile, matrix_market, memory
from bgs_mpi.io.source import Doubt

pytestmark = [pytest.mark.mpi, pytest.mark.ranks(1, 3)]

X = np.arange(24.0).reshape(6, 4)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(arguments, **options):
    """The whole matrix, and the warnings as one text."""
    file = MatrixFile(arguments, Communicator(), **options)
    whole = np.vstack(file.comm.allgather(file.read_dense()))
    return whole, "\n".join(note for note in file.notes() if isinstance(note, Doubt))


def assert_reads(arguments, expected, warning="", **options):
    whole, warnings = read(arguments, **options)
    np.testing.assert_array_equal(whole, expected, strict=True)
    assert warning in warnings and bool(warning) == bool(warnings)


def refusal(arguments, **options):
    with pytest.raises(bgs.InputError) as error:
        read(arguments, **options)
    return str(error.value)


def test_a_chosen_fill_value_stands_in_for_what_was_not_written():
    top = np.where(X < 8, X, 0)
    with h5py.File("X.h5", "w") as file:
        for name, fill in [("zeros", 0), ("ones", 1), ("nan", np.nan), ("unchosen", None)]:
            file.create_dataset(name, X.shape, float, chunks=(2, 4), fillvalue=fill)[:2] = X[:2]
        layout = h5py.VirtualLayout(X.shape, float)
        layout[:2] = h5py.VirtualSource(file.create_dataset("part", data=X[:2]))
        file.create_virtual_dataset("virtual", layout, fillvalue=0)
    assert_reads("X.h5:zeros", top, "only 1 of its 3 chunks")
    assert_reads("X.h5:ones", np.where(X < 8, X, 1), "its fill value, 1.0")
    assert_reads("X.h5:virtual", top, "sources for 8 of its 24")
    assert "is nan" in refusal("X.h5:nan") and "fillvalue=0" in refusal("X.h5:unchosen")


def test_attributes_of_a_plain_dataset():
    attributes = [("_FillValue", 0.0), ("missing_value", 0), ("scale_factor", [1, 2]), ("valid_min", "none")]
    with h5py.File("X.h5", "w") as file:
        for name, value in attributes:
            file.create_dataset(name, data=X).attrs[name] = value
        file.create_dataset("marked", data=X).attrs["_FillValue"] = 5.0
        file["x"] = np.arange(4)
        file["x"].make_scale()
        file.create_dataset("saturated", data=np.full(4, 65535, "u2")).dims[0].attach_scale(file["x"])
    assert_reads("X.h5:saturated", np.full((4, 1), 65535.0))
    for name, _ in attributes:
        assert_reads(f"X.h5:{name}", X, name)
    assert "[1, 1] (counted from 0) is 5.0" in refusal("X.h5:marked")
    with netCDF4.Dataset("X.nc", "w") as file:
        file.createDimension("y", 6), file.createDimension("x", 4)
        file.createVariable("u", "f8", ("y", "x"), fill_value=0)[:] = X
    assert "marks it as missing" in refusal("X.nc")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(("name", "length"), [("time", None), ("time", 6), ("record", None)])
def test_time_as_the_first_of_two_axes(form, name, length):
    for path in ("1.nc", "2.nc"):
        with netCDF4.Dataset(path, "w", format=form) as file:
            file.createDimension(name, length), file.createDimension("node", 4)
            file.createVariable("u", "f8", (name, "node"))[:] = X
            file.createVariable("series", "f8", name)[:] = X[:, 0]
    assert_reads("1.nc:u", X, "--snapshot-axis 0")
    assert_reads("?.nc:u", np.c_[X.ravel(), X.ravel()], "--snapshot-axis 0")
    assert_reads("1.nc:u", X.T, snapshot_axis=0)
    assert_reads("1.nc:u", X, snapshot_axis=1)
    assert_reads("1.nc:u", X, holds="matrix")
    assert_reads("1.nc:series", X[:, :1])
    with pytest.warns(UserWarning, match="--snapshot-axis 0"):
        bgs.read("1.nc:u")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("longer", ["time", "v"])
def test_a_last_record_that_was_never_written(form, longer):
    with netCDF4.Dataset("run.nc", "w", format=form) as file:
        file.createDimension("time", None), file.createDimension("node", 4)
        file.createVariable(longer, "f8", "time")[:] = np.arange(6)
        file.createVariable("u", "f8", ("time", "node"))[:5] = X[:5]
    assert "never written" in refusal("run.nc:u", snapshot_axis=0)
    assert_reads(f"run.nc:{longer}", np.arange(6.0)[:, None])


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_variables_that_describe_another_are_not_candidates(form):
    with netCDF4.Dataset("run.nc", "w", format=form) as file:
        file.createDimension("time", None), file.createDimension("x", 4), file.createDimension("ends", 2)
        file.createVariable("time", "f8", "time").bounds = "bounds_time"
        for name, axes in [("bounds_time", ("time", "ends")), ("lat", "x"), ("area", "x"), ("u", ("time", "x"))]:
            file.createVariable(name, "f8", axes)
        file["u"].setncatts({"coordinates": "lat", "cell_measures": "area: area"})
        file["u"][:] = X
    assert_reads("run.nc", X.T, snapshot_axis=0)
    with netCDF4.Dataset("run.nc", "a") as file:
        file.createVariable("depth", "f8", "x")
    assert "as in run.nc:u" in refusal("run.nc")


def test_a_variable_with_the_name_of_a_dimension():
    with netCDF4.Dataset("run.nc", "w") as file:
        file.createDimension("y", 6), file.createDimension("x", 4)
        file.createVariable("x", "f8", ("y", "x"))[:] = X
    assert_reads("run.nc:x", X)


@pytest.mark.filterwarnings("ignore:WARNING. valid_range")
@pytest.mark.parametrize(("most", "masked"), [(22.0, True), (23.0, False), (2.25, False), (1e6, False)])
def test_a_valid_range_of_doubles_on_packed_integers(most, masked):
    with netCDF4.Dataset("X.nc", "w") as file:
        file.createDimension("y", 6), file.createDimension("x", 4)
        file.createVariable("u", "i2", ("y", "x"))[:] = X
        file["u"].setncatts({"scale_factor": 0.1, "valid_range": np.array([0, most])})
    with netCDF4.Dataset("X.nc") as file:
        meant = file["u"][:]
    assert np.ma.is_masked(meant) == masked
    if masked:
        assert "[5, 3] (counted from 0) is 23, which is outside the valid range" in refusal("X.nc")
    else:
        assert_reads("X.nc", meant.data, "" if most == 23 else "ignored its valid_range")


@pytest.mark.ranks(1)
def test_a_filter_that_hdf5_lacks(monkeypatch):
    with h5py.File("X.h5", "w") as file:
        # HDF5 keeps the numbers from 256 to 511 for tests.
        dataset = file.create_dataset("X", X.shape, float, chunks=X.shape, compression=300, allow_unknown_filter=True)
        dataset.id.write_direct_chunk((0, 0), X.tobytes())
    for plugins in (None, types.ModuleType("hdf5plugin")):
        monkeypatch.setitem(sys.modules, "hdf5plugin", plugins)
        assert "compressed with filter 300" in refusal("X.h5") and "pip install hdf5plugin" in refusal("X.h5")


@pytest.mark.parametrize(
    "names",
    [
        ("Function/u/{}_5", "Function/p/{}_5"),
        ("VisualisationVector/{}0", "VisualisationVector/{}1"),
        ("u/u_{}/vector", "p/p_{}/vector"),
        ("data{}1", "data{}2"),
    ],
)
def test_the_advice_on_an_xdmf_file_works(tmp_path, names):
    (tmp_path / "out 1").mkdir()
    steps = ""
    with h5py.File("out 1/run2.h5", "w") as file:
        for k, column in enumerate(X.T):
            for field, name, sign in zip("up", names, (1, -1), strict=True):
                file[name.format(k)] = sign * column
                item = f'<DataItem Format="HDF">\n run2.h5:/{name.format(k)}\n</DataItem>'
                steps += f'<Grid><Attribute Name="{field}">{item}</Attribute></Grid>'
    (tmp_path / "out 1/run.xdmf").write_text(f'<?xml version="1.0"?>\n<Xdmf><Domain>{steps}</Domain></Xdmf>')
    assert "For u, give" in refusal("out 1/run.xdmf")
    assert_reads(shlex.split(refusal("out 1/run.xdmf:p").partition("For p, give ")[2]), -X)


def petsc_vector(values, dtype):
    return struct.pack(">2i", 1211214, len(values)) + np.asarray(values).astype(dtype).tobytes()


def petsc_matrix(matrix, dtype):
    rows = scipy.sparse.csr_matrix(matrix)
    integers = [1211216, *rows.shape, rows.nnz, *np.diff(rows.indptr), *rows.indices]
    return np.array(integers, ">i4").tobytes() + rows.data.astype(dtype).tobytes()


@pytest.mark.parametrize(("scalar", "real"), [(">c8", ">f4"), (">c16", ">f8")])
def test_real_vectors_in_a_complex_petsc_file(tmp_path, scalar, real):
    Z, working = A * (1 - 2j), scalar[1:]
    # Taken for complex, the first real vector would end just where the second does.
    tail = petsc_vector(np.arange(5 + 8 // np.dtype(real).itemsize), real) + petsc_vector(np.arange(5), real)
    (tmp_path / "system").write_bytes(petsc_matrix(Z, scalar) + petsc_vector(Z[:, 0], scalar) + tail)
    assert_reads("system", Z.astype(working))
    assert_reads("system:Vec3", np.arange(5, dtype=real[1:])[:, None])
    rhs = MatrixFile.right_hand_sides("system", MatrixFile("system", Communicator()))
    assert np.array_equal(rhs.read_dense(), Z[rhs.rows, :1])
    series = b"".join(petsc_vector(column, scalar) for column in Z.T)
    (tmp_path / "series").write_bytes(series + tail)
    assert_reads("series", Z.astype(working))
    (tmp_path / "cut").write_bytes(series[: -5 * np.dtype(real).itemsize])
    assert_reads("cut:Vec1", Z[:, :1].astype(working), "not cut off")


def test_petsc_types_of_equal_length(tmp_path):
    random = np.random.default_rng(0)
    noise = random.standard_normal((2, 9, 9))
    for Z in (noise[0] + 1j * noise[1], 4 * np.eye(3) + 1j * np.eye(3, k=1)):
        (tmp_path / "Z").write_bytes(petsc_matrix(Z, ">c8"))
        assert ":complex64" in read("Z")[1]
        assert_reads("Z:complex64", Z.astype("c8"))
        assert_reads("Z:Mat1,complex64", Z.astype("c8"))
    assert "does not hold complex128" in refusal("Z:complex128")
    for real in (noise[0], noise[0].astype("f4").astype(float), X, X / 10, X / 3, 1e8 * noise[1]):
        (tmp_path / "A").write_bytes(petsc_matrix(real, ">f8"))
        assert_reads("A", real)
    assert ":complex64" in MatrixFile(str(SAMPLES / "petsc/real-int32-system.petsc"), Communicator()).notes()[0]
    (tmp_path / "quad").write_bytes(
        struct.pack(">2i", 1211214, 9) + b"".join(b"?\xff" + random.bytes(14) for _ in range(9))
    )
    assert "quadruple" in read("quad")[1]
    four, minus_one = b"\x40\x01" + bytes(14), b"\xbf\xff" + bytes(14)
    (tmp_path / "quad").write_bytes(struct.pack(">2i", 1211214, 2) + four + minus_one)
    assert "quadruple" in read("quad")[1]


def test_petscs_own_sample_in_complex_single_precision(data):
    matrix, warnings = read(str(data / "hpd-complex-int32-float32"))
    assert (matrix.dtype, warnings) == (np.complex64, "") and (matrix.diagonal() == 4).all()
    assert np.array_equal(matrix, matrix.conj().T) and matrix[0, 1] == -1 + 1j


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("layout", [np.array, scipy.sparse.coo_matrix])
def test_a_stream_scans_a_matrix_market_file_twice(monkeypatch, axis, layout):
    square = np.arange(900.0).reshape(30, 30)
    scipy.io.mmwrite("X.mtx", layout(square))
    entries, scans = matrix_market._entries, []
    monkeypatch.setattr(matrix_market, "_entries", lambda source: scans.append(source) or entries(source))

    def stream():
        file = MatrixFile("X.mtx", Communicator(), snapshot_axis=axis)
        blocks = [file.read_dense(slice(start, start + 4)) for start in range(0, 30, 4)]
        assert np.array_equal(np.hstack(blocks), (square if axis else square.T)[file.rows])

    stream()
    assert len(scans) == 2
    monkeypatch.setattr(matrix_market, "READ_AHEAD_SHARE", 0)
    stream()


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}])
def test_a_matlab_variable_is_loaded_without_those_before_it(monkeypatch, options):
    others = {"text": "abc", "z": X * 1j, "sparse": scipy.sparse.csc_matrix(X * 1j), "small": X.astype("i2")}
    scipy.io.savemat("v.mat", others | {f"u{k}": column for k, column in enumerate(X.T)}, **options)
    load, seen = scipy.io.loadmat, []

    def counting(file, **options):
        seen.append(len(scipy.io.whosmat(file)))
        return load(file, **options)

    monkeypatch.setattr(scipy.io, "loadmat", counting)
    assert_reads("v.mat:u*", X)
    assert set(seen) == {1}
    monkeypatch.setattr(memory, "CHUNK_BYTES", 8)
    assert_reads("v.mat:u*", X)


ESCAPE = "\x1b[2J\x9b\r"


def test_control_characters_in_names_are_shown_as_text():
    np.savez("two.npz", **{f"a{ESCAPE}": X, "b": X[1:]})
    np.savez("one.npz", **{f"a{ESCAPE}": X, "dt": 1})
    notes = MatrixFile("one.npz", Communicator()).notes()
    for text in (refusal("two.npz"), refusal("two.npz:*"), refusal("two.npz:c"), *notes):
        assert text.isprintable() and r"a\x1b[2J\x9b\r" in text
