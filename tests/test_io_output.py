"""Result files are checked first, written by all ranks, and replaced whole or not at all."""

import errno
import os

import numpy as np
import pytest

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
