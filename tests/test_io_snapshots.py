"""Snapshots as they are stored: in several files, in a group, or along an axis."""

import resource
import tracemalloc

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator
from bgs_mpi.io import MatrixFile, memory, raw

pytestmark = pytest.mark.mpi

FIELD = np.arange(120.0).reshape(4, 2, 5, 3)
X = np.arange(84.0).reshape(7, 12)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def whole(arguments, columns=slice(None), **options):
    file = MatrixFile(arguments, Communicator(), **options)
    local = file.read_dense(columns)
    assert local.flags.f_contiguous and len(local) == file.rows.stop - file.rows.start
    return np.vstack(file.comm.allgather(local))


def refusal(arguments, **options):
    with pytest.raises(bgs.InputError) as error:
        whole(arguments, **options)
    return str(error.value)


def save(name, array):
    if name.endswith("npy"):
        np.save(name, np.asfortranarray(array) if "fortran" in name else array)
    elif name.endswith("h5"):
        with h5py.File(name, "w") as file:
            file.create_dataset("u", data=array, chunks=(2,) * array.ndim if "chunked" in name else None)
    elif name.endswith("nc"):
        with netCDF4.Dataset(name, "w", format="NETCDF3_CLASSIC") as file:
            axes = [file.createDimension(f"d{k}", size if k else None).name for k, size in enumerate(array.shape)]
            file.createVariable("d0", "i2", axes[:1])[:] = np.arange(len(array))
            file.createVariable("u", "f8", axes)[:] = array
    elif name.endswith("mat"):
        scipy.io.savemat(name, {"u": array})
    elif name.endswith("mtx"):
        scipy.io.mmwrite(
            name, (scipy.sparse.coo_matrix if "sparse" in name else np.array)(array.reshape(len(array), -1))
        )
    else:
        np.savetxt(name, array, header="a comment")


@pytest.mark.parametrize("name", ["u.npy", "fortran.npy", "u.h5", "chunked.h5", "u.nc", "u.mat"])
def test_any_axis_counts_the_snapshots(monkeypatch, name):
    save(name, FIELD)
    assert "--snapshot-axis" in refusal(name) and "no axis 4" in refusal(name, snapshot_axis=4)
    for axis, chunk, gap in [(0, 48, 0), (1, 200, 16), (2, 2**20, 0), (-1, 100, 2**13)]:
        monkeypatch.setattr(memory, "CHUNK_BYTES", chunk)
        monkeypatch.setattr(raw, "SHORT_GAP", gap)
        expected = np.moveaxis(FIELD, axis, -1).reshape(-1, FIELD.shape[axis])
        assert np.array_equal(whole(name, snapshot_axis=axis), expected)
        assert np.array_equal(whole(name, slice(1, 3), snapshot_axis=axis), expected[:, 1:3])


@pytest.mark.parametrize("name", ["X.npy", "X.txt", "X.mtx", "sparse.mtx"])
def test_snapshots_stored_as_rows_and_a_run_of_columns(name):
    save(name, X)
    assert np.array_equal(whole(name, snapshot_axis=0), X.T)
    assert np.array_equal(whole(name, slice(10, 20)), X[:, 10:])


@pytest.mark.parametrize("suffix", ["npy", "h5", "nc", "txt", "sparse.mtx"])
def test_files_become_columns_in_natural_order(suffix):
    names = [f"u{k}.{suffix}" for k in (1, 2, 10)]
    for name, column in zip(names, X.T, strict=False):
        save(name, column)
    assert np.array_equal(whole(sorted(names)), X[:, :3])
    assert np.array_equal(whole(f"u*.{suffix}", slice(1, 3)), X[:, 1:3])


def test_files_with_several_snapshots_each():
    for time, part in [("0.25", FIELD[:1].astype("f4")), ("0.5", FIELD[1:3]), ("1e+01", FIELD[3:] + 0j)]:
        save(f"t{time}.h5", part)
    matrix = whole("t*.h5:u", slice(2, 4), snapshot_axis=0)
    assert matrix.dtype == complex and np.array_equal(matrix, FIELD.reshape(4, -1).T[:, 2:])
    assert "t0.5.h5: its snapshot is 2 x 2 x 5 x 3, but that of t0.25.h5 is 1 x 2 x 5 x 3" in refusal("t*.h5")


def test_arrays_of_one_file():
    with h5py.File("run.h5", "w") as file:
        file["u/title"] = "no snapshot"
        for k, column in enumerate(X.T):
            file[f"u/{k}"] = file[f"step{k}/u"] = file[f"Function/u/{k / 4}".replace(".", "_")] = column
    np.savez("run.npz", time=np.arange(12), **{f"u{k}": column for k, column in enumerate(X.T)})
    for argument in ("run.h5:u", "run.h5:/u/", "run.h5:step*/u", "run.h5:Function/u", "run.npz:u*"):
        assert np.array_equal(whole(argument), X)
    order, skipped = MatrixFile("run.h5:u", Communicator()).notes()
    assert order.endswith("run.h5:u/2, ..., run.h5:u/11") and "skipped u/title" in skipped
    assert "run.npz:u0: its snapshot is 7, but that of run.npz:time is 12" in refusal("run.npz:*")


def test_a_bad_snapshot_is_named():
    for k in range(4):
        save(f"u{k}.npy", np.where(X[:, k] == 74, np.nan, X[:, k]))
    assert "u2.npy: row 7, column 1 (counted from 1) is nan" in refusal("u?.npy")
    assert "u9.npy: no such file" in refusal(["u0.npy", "u9.npy"])
    assert "no file matches" in refusal("v*.npy")
    file = MatrixFile("u[013].npy", Communicator())
    save("u1.npy", X[1:, 0])
    with pytest.raises(bgs.InputError, match=r"u1\.npy: it has changed"):
        file.read_dense()


@pytest.mark.parametrize("suffix", ["npy", "npz"])
def test_no_file_stays_open_and_no_snapshot_is_held(comm, suffix):
    for k in range(120):
        (np.save if suffix == "npy" else np.savez)(f"u{k}.{suffix}", np.full(3000, k))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    with open("u0." + suffix) as probe:
        resource.setrlimit(resource.RLIMIT_NOFILE, (probe.fileno() + 60, limits[1]))
    tracemalloc.start()
    try:
        local = MatrixFile(f"u*.{suffix}", Communicator()).read_dense(slice(100, 102))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert (local == [100, 101]).all() and peak < 120 * 3000 * 8 / 3
