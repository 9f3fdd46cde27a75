"""Result files are checked first, written by all ranks, and replaced whole or not at all."""

import errno
import os

import numpy as np
import pytest
from launching import ROOT

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator
from bgs_mpi.io import Outputs, memory

pytestmark = pytest.mark.mpi


@pytest.fixture
def folder(comm, tmp_path):
    """One folder for all ranks, which holds an earlier result, old.npy."""
    (tmp_path / "old.npy").write_text("earlier")
    return comm.bcast(tmp_path)


def assert_untouched(comm, folder):
    comm.Barrier()
    assert os.listdir(folder) == ["old.npy"] and (folder / "old.npy").read_text() == "earlier"


@pytest.mark.parametrize("whole", [np.arange(33.0).reshape(11, 3), np.arange(11, dtype=np.complex64)])
def test_ranks_write_their_own_rows(comm, folder, monkeypatch, whole):
    monkeypatch.setattr(memory, "CHUNK_BYTES", 48)
    bounds = [*(0, 0, 7, 8)[: comm.size], 11]
    with Outputs([folder / "old.npy", None, folder / "R.npy"], Communicator(comm)) as outputs:
        outputs.write_rows(folder / "old.npy", np.asfortranarray(whole[bounds[comm.rank] : bounds[comm.rank + 1]]))
        outputs.write_array(folder / "R.npy", whole)
    assert sorted(os.listdir(folder)) == ["R.npy", "old.npy"]
    for path in folder.iterdir():
        np.testing.assert_array_equal(np.load(path), whole, strict=True)


def test_a_full_disk_on_one_rank_keeps_all_earlier_results(comm, folder, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    paths = [folder / "old.npy", folder / "Q.npy"]
    with pytest.raises(bgs.InputError, match=r"Q\.npy: No space"), Outputs(paths, Communicator(comm)) as outputs:
        outputs.write_array(paths[0], np.eye(2))
        if comm.rank == comm.size - 1:
            monkeypatch.setattr(os, "fsync", full)
        outputs.write_rows(paths[1], np.eye(2))
    assert_untouched(comm, folder)


def test_a_result_larger_than_the_disk_is_refused(comm, folder):
    with pytest.raises(bgs.InputError, match="1e\\+03 PB"), Outputs([folder / "Q.npy"], Communicator(comm)) as outputs:
        outputs.require_space(folder / "Q.npy", 10**18)
    assert_untouched(comm, folder)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["absent/Q.npy"], "there is no folder"),
        (["."], "not a regular file"),
        (["Q.npy", "./Q.npy"], "two outputs"),
        (["old.npy"], "it is an input"),
        (["Q" * 300 + ".npy"], "too long"),
    ],
)
def test_bad_paths_are_refused_at_the_start(comm, folder, names, message):
    with pytest.raises(bgs.InputError, match=message):
        Outputs([folder / name for name in names], Communicator(comm), inputs=[folder / "old.npy"])
    assert_untouched(comm, folder)


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_recognized_through_a_link(comm, folder, link):
    if comm.rank == 0:
        link(folder / "old.npy", folder / "link.npy")
    with pytest.raises(bgs.InputError, match="it is an input"):
        Outputs([folder / "link.npy"], Communicator(comm), inputs=[folder / "old.npy"])


def test_replacing_keeps_links_and_permissions(comm, folder):
    link = folder / "link.npy"
    if comm.rank == 0:
        link.symlink_to("old.npy")
        link.chmod(0o640)
    with Outputs([link], Communicator(comm)) as outputs:
        outputs.write(link, lambda temporary: temporary.write_text("later"))
    assert link.is_symlink() and (folder / "old.npy").read_text() == "later"
    assert link.stat().st_mode & 0o777 == 0o640


def test_a_link_to_itself(comm, folder):
    if comm.rank == 0:
        (folder / "loop.npy").symlink_to("loop.npy")
    with pytest.raises(bgs.InputError, match=r"cannot write .*loop\.npy: Too many levels"):
        Outputs([folder / "loop.npy"], Communicator(comm), inputs=[folder / "old.npy"])


def test_the_temporary_file_is_as_private_as_the_result(comm, folder):
    path = folder / "old.npy"
    path.chmod(0o600)
    with Outputs([path], Communicator(comm)) as outputs:
        outputs.write_rows(path, np.eye(2))
        assert outputs.temporaries[path].stat().st_mode & 0o777 == 0o600


def test_a_folder_that_only_rank_zero_sees(comm, folder, monkeypatch):
    def absent(*_, **__):
        raise FileNotFoundError

    path = folder / "R.npy"
    with monkeypatch.context() as patch:
        if comm.rank > 0:
            patch.setattr(type(path), "open", absent)
        if comm.size > 1:
            with pytest.raises(bgs.InputError, match="not every rank sees its folder"):
                Outputs([path], Communicator(comm), by_rows=[path])
            assert comm.rank > 0 or os.listdir(folder) == ["old.npy"]
        with Outputs([path], Communicator(comm)) as outputs:
            outputs.write_array(path, np.eye(2))
    assert np.array_equal(np.load(path), np.eye(2))


@pytest.mark.parametrize("name", ["old.npy", "X.csv"])
@pytest.mark.parametrize("scale", [np.float32(1 / 3), 1e-310 / 3, -1e300 / 7 + 1e-5j])
def test_read_gives_back_what_write_saved(folder, name, scale):
    whole = np.arange(-3, 3, dtype=type(scale)).reshape(2, 3) * scale
    mine = whole[bgs.local_rows(2)]
    bgs.write(folder / name, mine)
    assert np.array_equal(bgs.read(folder / name), mine)


def test_read_keeps_vectors_and_tells_of_doubts(comm, folder, caplog):
    bgs.write(folder / "v.npy", [1, 2, 3] if comm.rank == 0 else [])
    np.testing.assert_array_equal(bgs.read(folder / "v.npy"), np.array([1.0, 2, 3])[bgs.local_rows(3)], strict=True)
    with caplog.at_level("INFO", "bgs_mpi"):
        assert bgs.read([folder / "v.npy"] * 2).shape[1] == 2
    assert ("2 snapshots" in caplog.text) == (comm.rank == 0)
    with pytest.warns(UserWarning, match="check that it is whole"):
        bgs.read(ROOT / "tests/samples/inputs/cut_off.txt")


def test_a_bad_argument_on_one_rank_is_refused_on_all(comm, folder):
    last, path = comm.rank == comm.size - 1, folder / "old.npy"
    calls = {
        "name of a file": lambda: bgs.read(None if last else path),
        "snapshot_axis must": lambda: bgs.read(path, snapshot_axis=0.5 if last else 0),
        "dtype str": lambda: bgs.write(path, ["a"] if last else [1.0]),
        "supported are": lambda: bgs.write(folder / "X.csv", np.ones(2, np.clongdouble if last else complex)),
        "decimal must": lambda: bgs.read(path, decimal="dot" if last else None),
        "masked entries": lambda: bgs.write(path, np.ma.array([1.0], mask=[last])),
        "must end in": lambda: bgs.write(folder / "X.h5", [1.0]),
    }
    if comm.size > 1:
        calls["disagree on the path"] = lambda: bgs.read(folder / f"{comm.rank}.npy")
        calls["disagree on the shape"] = lambda: bgs.write(path, np.ones((2, 2 + last)))
    for message, call in calls.items():
        with pytest.raises(bgs.InputError, match=message):
            call()
    assert_untouched(comm, folder)
