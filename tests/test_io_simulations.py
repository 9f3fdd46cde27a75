"""netCDF against its own package, PETSc against files from petsc4py, and HDF5 files that are linked or unfinished."""

import os

import h5py
import netCDF4
import numpy as np
import pytest
from launching import ROOT

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator
from bgs_mpi.io import MatrixFile

pytestmark = pytest.mark.mpi

SAMPLES = ROOT / "tests/samples"
U = np.array([[280.5, 281.25], [290, 285.5], [275.75, 300]])
# petsc4py 3.18 wrote this, times 1 - 2j in its complex builds. "system" holds it and its row sums; "series" its
# columns; "more" an index set, and then the matrix from dense storage in the default and the native format.
A = np.array([[1.5, 0, -2], [0, 0, 0], [0, 3, 0], [4, 5, 6.25], [0, 0, 7]])


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_reads(argument, expected):
    local = MatrixFile(str(argument), Communicator()).read_dense()
    np.testing.assert_array_equal(local, expected[bgs.local_rows(len(expected))], strict=True)


def refusal(argument):
    with pytest.raises(bgs.InputError) as error:
        MatrixFile(str(argument), Communicator()).read_dense()
    return str(error.value)


def test_samples():
    for name in ("packed.nc", "records.nc", "classic.nc:u", "link.h5", "link.h5:latest", "link.h5:real/X"):
        assert_reads(SAMPLES / "inputs" / name, U)
    assert "[0, 1] (counted from 0) is 9.96" in refusal(SAMPLES / "inputs/unwritten.nc:u")
    assert "only 1 of its 2 chunks" in refusal(SAMPLES / "inputs/part.h5")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_netcdf_conventions(form):
    variables = {
        "packed": ("i2", 7, {"scale_factor": np.float32(0.1), "add_offset": np.float32(273.15)}),
        "scaled": ("i4", 7, {"scale_factor": 0.1}),
        "shifted": ("f4", 7, {"add_offset": 0.1}),
        "unsigned": ("i1", -7, {"_Unsigned": "true", "scale_factor": 0.5}),
        "unwritten": ("i2", -32767, {"scale_factor": 0.1}),
        "own_fill": ("i2", -32767, {"_FillValue": np.int16(-1), "scale_factor": 0.1}),
        "filled": ("f4", -999.9, {"_FillValue": np.float32(-999.9)}),
        "unsigned_fill": ("i1", -1, {"_FillValue": np.int8(-1), "_Unsigned": "true"}),
        "missing": ("f8", -2, {"missing_value": np.array([-1.0, -2.0])}),
        "in_range": ("f8", 9, {"valid_range": np.array([0.0, 9.0])}),
        "too_high": ("i2", 10, {"valid_range": np.array([0, 9], "i2"), "scale_factor": 0.1}),
        "too_low": ("f4", -1, {"valid_min": np.float32(0)}),
    }
    with netCDF4.Dataset("all.nc", "w", format=form) as file:
        file.createDimension("time", None), file.createDimension("x", 3)
        for name, (dtype, last, attributes) in variables.items():
            variable = file.createVariable(name, dtype, ("time", "x"), fill_value=attributes.pop("_FillValue", None))
            variable.set_auto_maskandscale(False)
            variable.setncatts(attributes)
            variable[:] = np.append(np.arange(11) % 9, last).reshape(4, 3).astype(dtype)
    with netCDF4.Dataset("all.nc") as file:
        meant = {name: file[name][:] for name in variables}
    assert sum(map(np.ma.is_masked, meant.values())) == 6
    for name, values in meant.items():
        if np.ma.is_masked(values):
            assert "the entry at [3, 2]" in refusal(f"all.nc:{name}")
        else:
            if name == "shifted" and np.lib.NumpyVersion(np.__version__) < "2.0.0":
                continue  # netCDF4 then rounds this one to float32, since NumPy 1 casts scalars by value
            assert_reads(f"all.nc:{name}", values.data)


def test_classic_netcdf_with_one_record_variable_and_cut_off():
    values = np.arange(9).reshape(3, 3)
    with netCDF4.Dataset("u.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("time", None), file.createDimension("x", 3)
        file.createVariable("x", "f8", "x")[:] = [0, 0.5, 1]
        file.createVariable("u", "i2", ("time", "x"))[:] = values
    assert_reads("u.nc", values.astype(float))
    os.truncate("u.nc", os.path.getsize("u.nc") - 4)
    assert "cut off" in refusal("u.nc")


@pytest.mark.parametrize("indices", ["int32", "int64"])
@pytest.mark.parametrize(("scalars", "expected"), [("real", A), ("complex", A * (1 - 2j))])
def test_petsc(tmp_path, indices, scalars, expected):
    stem = SAMPLES / "petsc" / f"{scalars}-{indices}"
    for name in ("system.petsc", "series.petsc", "more.petsc:Mat1", "more.petsc:Mat2"):
        assert_reads(f"{stem}-{name}", expected)
    matrix = MatrixFile(f"{stem}-system.petsc", Communicator())
    rhs = MatrixFile.right_hand_sides(f"{stem}-system.petsc", matrix)
    assert matrix.read().format == "csr" and np.array_equal(rhs.read_dense()[:, 0], expected.sum(axis=1)[rhs.rows])
    (tmp_path / "cut").write_bytes(matrix.path.read_bytes()[:-8])
    assert "cut off" in refusal("cut")


def test_public_files(comm, data):
    rows = bgs.read(data / "rdb200.petsc")
    assert rows.shape[1] == 200 and comm.allreduce(rows.nnz) == 1120
    assert_reads(data / "v7_with_object.mat:a", np.array([[1.0], [2], [3]]))


def test_external_links():
    os.mkdir("run")
    with h5py.File("run/data.h5", "w") as file:
        file["X"] = U
    with h5py.File("run/main.h5", "w") as file:
        file["latest"] = h5py.ExternalLink("data.h5", "X")
    assert_reads("run/main.h5:latest", U)
    assert_reads("run/main.h5", U)
    os.remove("run/data.h5")
    assert "link to data.h5:X, which is not there" in refusal("run/main.h5:latest")


def test_virtual_datasets():
    os.mkdir("run")
    with h5py.File("run/all.h5", "w") as file:
        for name, count in [("half", 1), ("X", 2)]:
            layout = h5py.VirtualLayout(U.shape, float)
            for k in range(count):
                with h5py.File(f"run/{k}.h5", "w") as part:
                    part["u"] = U[:, k]
                layout[:, k] = h5py.VirtualSource(f"{k}.h5", "u", shape=(3,))
            file.create_virtual_dataset(name, layout)
    assert_reads("run/all.h5:X", U)
    assert "sources for 3 of its 6 entries" in refusal("run/all.h5:half")
    with h5py.File("run/1.h5", "w") as part:
        part.create_dataset("u", (3,), float)
    assert "nothing was written" in refusal("run/all.h5:X")
    os.remove("run/1.h5")
    assert "1.h5:u, which is not there" in refusal("run/all.h5:X")


def test_a_file_that_is_open_elsewhere():
    with h5py.File("X.h5", "w") as file:
        file["X"] = U
        file.flush()
        assert "still open for writing" in refusal("X.h5")
    with h5py.File("X.h5", "r"):
        assert_reads("X.h5", U)


def test_a_raw_file_that_is_short():
    with h5py.File("X.h5", "w") as file:
        file.create_dataset("X", data=U, external="X.raw")
    assert_reads("X.h5", U)
    os.truncate("X.raw", 40)
    assert "X.raw, is cut off" in refusal("X.h5")
