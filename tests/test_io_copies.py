"""Each rank works in a folder of its own, which stands for its node's disk."""

import gzip
import os

import h5py
import numpy as np
import pytest
import scipy.sparse

import bgs_mpi as bgs
from bgs_mpi.io import copies, file_systems, memory

pytestmark = [pytest.mark.mpi, pytest.mark.ranks(3)]

X = np.arange(1.0, 61).reshape(20, 3)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(memory, "CHUNK_BYTES", 200)


def save(argument, A, rank):
    """Where the format allows it, each rank's bytes differ."""
    if argument == "X.npy":
        np.save(argument, A)
    elif argument == "x_*.npy":
        for k, column in enumerate(A.T):
            np.save(f"x_{k}.npy", column)
    elif argument == "X.npz":
        scipy.sparse.save_npz(argument, scipy.sparse.csr_matrix(A), compressed=rank == 1)
    elif argument == "X.csv.gz":
        with gzip.GzipFile(argument, "wb", mtime=rank) as file:
            np.savetxt(file, A, delimiter=",")
    else:
        with h5py.File("X.h5", "w") as file:
            file.attrs["node"] = rank
            file.update({f"u{k}": column for k, column in enumerate(A.T)})
    for name in os.listdir():
        os.utime(name, (rank, rank))


@pytest.mark.parametrize("argument", ["X.npy", "x_*.npy", "X.npz", "X.csv.gz", "X.h5:u*"])
def test_copies_are_read_unless_a_number_differs(comm, argument):
    save(argument, X, comm.rank)
    assert np.array_equal(scipy.sparse.csr_matrix(bgs.read(argument)).toarray(), X[bgs.local_rows(20)])
    save(argument, np.where(X == 59, comm.rank == 2, X), comm.rank)
    name = argument.replace("_*", "_1").partition(":")[0]
    with pytest.raises(bgs.InputError, match=f"{name}: ranks 0 and 2 see different files"):
        bgs.read(argument)


def test_a_large_file_is_sampled_to_its_end(comm, monkeypatch):
    monkeypatch.setattr(copies, "SAMPLE_BYTES", 0)
    monkeypatch.setattr(memory, "CHUNK_BYTES", 2**20)
    np.save("x.npy", np.r_[np.ones(50_000), comm.rank])
    with pytest.raises(bgs.InputError, match="ranks 0 and 1 see different files"):
        bgs.read("x.npy")


@pytest.mark.parametrize("kind", ["ext4", "nfs4"])
def test_one_file_is_not_compared_with_itself(comm, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(file_systems, "_kind_of", lambda device: kind)
    monkeypatch.setattr(file_systems, "_boot_id", lambda: str(comm.rank * (kind == "nfs4")))
    monkeypatch.delattr(copies, "refuse_unless_copies")
    np.save("X.npy", X)
    assert np.array_equal(bgs.read(comm.bcast(tmp_path / "X.npy")), X[bgs.local_rows(20)])
