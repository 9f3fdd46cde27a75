"""Result files are checked first, written by all ranks, and replaced whole or not at all."""

import errno
import os
import stat
import tracemalloc

import numpy as np
import pytest
from launching import ROOT

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator
from bgs_mpi.io import Outputs, file_systems, memory

pytestmark = pytest.mark.mpi


@pytest.fixture
def folder(comm, tmp_path):
    """One folder for all ranks, which holds an earlier result, old.npy."""
    (tmp_path / "old.npy").write_text("earlier")
    return comm.bcast(tmp_path)


def assert_untouched(comm, folder):
    comm.Barrier()
    assert os.listdir(folder) == ["old.npy"] and (folder / "old.npy").read_text() == "earlier"


@pytest.fixture(params=["one node", "two nodes", "a node each"])
def node(request, comm, monkeypatch):
    """This rank's pretended node. tests/hosts has real ones, and real NFS clients."""
    node = {"one node": 0, "two nodes": comm.rank % 2, "a node each": comm.rank}[request.param]
    monkeypatch.setattr(file_systems, "_boot_id", lambda: f"node {node}")
    return node


@pytest.mark.parametrize("whole", [np.arange(33.0).reshape(11, 3), np.arange(11, dtype=np.complex64)])
def test_ranks_write_their_own_rows(comm, folder, monkeypatch, node, whole):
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


@pytest.mark.parametrize("kind", ["nfs4", "lustre"])
def test_only_ranks_that_share_a_cache_open_the_file(comm, folder, monkeypatch, node, kind):
    device, opened, path_open = folder.stat().st_dev, [], type(folder).open
    number = f"{os.major(device)}:{os.minor(device)}"
    mounts = f"1 0 999:9 / / rw - gpfs x rw\n2 1 {number} / /a\\040b rw shared:1 - {kind} y rw\n"
    (table := folder / f"mounts-{comm.rank}").write_text(mounts)
    monkeypatch.setattr(file_systems, "MOUNTS", table)
    monkeypatch.setattr(type(folder), "open", lambda path, *a, **k: opened.append(path) or path_open(path, *a, **k))
    bgs.write(folder / "X.npy", [comm.rank])
    assert any(".partial" in path.name for path in opened) == (node == 0 or kind == "lustre")
    assert np.load(folder / "X.npy").tolist() == list(range(comm.size))


def test_two_mounts_on_one_node_do_not_share_a_cache(comm):
    sharing = file_systems.shares_cache_with_rank_zero(os.makedev(0, 900 + comm.rank % 2), Communicator(comm))
    assert sharing == [True, False, True, False][: comm.size]


@pytest.mark.parametrize(("name", "rows"), [("X.npy", 200_000), ("X.csv", 24_000)])
@pytest.mark.ranks(3)
def test_no_rank_holds_more_than_a_few_pieces(comm, folder, monkeypatch, name, rows):
    monkeypatch.setattr(memory, "CHUNK_BYTES", rows // 12)
    monkeypatch.setattr(file_systems, "_boot_id", lambda: str(comm.rank))
    local = np.full((rows, 2), comm.rank, float, order="F")
    bgs.write(folder / name, local[:1])
    tracemalloc.start()
    bgs.write(folder / name, local)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < local.nbytes


@pytest.mark.parametrize(("culprit", "taken"), [*(("writer", taken) for taken in (0, 1, 3, 99)), ("sender", 99)])
def test_a_failure_at_any_piece_leaves_no_rank_waiting(comm, folder, culprit, taken):
    def pieces():
        yield from range(2)
        if culprit == "sender" and comm.rank == comm.size - 1:
            raise MemoryError

    def writer(temporary, arriving):
        temporary.write_text(str(list(zip(range(taken), arriving, strict=False))))
        if culprit == "writer":
            raise MemoryError

    path = folder / "old.npy"
    with pytest.raises(bgs.InputError, match="out of memory"), Outputs([path], Communicator(comm)) as outputs:
        outputs.write_gathered(path, pieces(), writer)
    assert_untouched(comm, folder)
    # No message of the failed attempt is taken for one of the next.
    with Outputs([path], Communicator(comm)) as outputs:
        outputs.write_gathered(path, [comm.rank] * 2, lambda temporary, ranks: temporary.write_text(str(list(ranks))))
    assert path.read_text() == str(sorted([*range(comm.size)] * 2))


@pytest.mark.parametrize("answer", [None, errno.EINVAL, errno.EIO])
def test_the_file_is_synced_before_the_rename_and_the_folder_after(comm, folder, monkeypatch, answer):
    path, synced = folder / "old.npy", []

    def fsync(descriptor):
        is_folder = stat.S_ISDIR(os.fstat(descriptor).st_mode)
        synced.append((is_folder, path.read_bytes() != b"earlier"))
        if is_folder and answer:
            raise OSError(answer, os.strerror(answer))

    monkeypatch.setattr(os, "fsync", fsync)
    if answer == errno.EIO:
        with pytest.raises(bgs.InputError, match="cannot be synced"):
            bgs.write(path, [1.0])
    else:
        bgs.write(path, [1.0])
    assert synced == [(False, False), (True, True)][: 1 + (comm.rank == 0)]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root is sure to have a second group")
def test_a_replaced_file_keeps_its_group(folder):
    os.chown(folder / "old.npy", -1, 4321)
    bgs.write(folder / "old.npy", [1.0])
    assert (folder / "old.npy").stat().st_gid == 4321


def test_a_save_that_lands_during_a_load(comm, folder, monkeypatch):
    """One lands after rank 0 alone has opened the file, and one between the index and the rows."""
    from mpi4py import MPI

    path, versions = folder / "state", [np.eye(8, columns) for columns in (1, 2, 3)]

    def save(version):
        if comm.rank == 0:
            basis = bgs.Basis(8, comm=MPI.COMM_SELF)
            basis.append(versions[version])
            basis.save(path)

    def open_late(name, *arguments, **keywords):
        if name != path or not later:
            return path_open(name, *arguments, **keywords)
        file = path_open(name, *arguments, **keywords) if comm.rank == 0 else None
        save(later.pop())
        comm.Barrier()
        return file or path_open(name, *arguments, **keywords)

    save(0)
    later, path_open = [1], type(path).open
    monkeypatch.setattr(type(path), "open", open_late)
    loaded = bgs.Basis.load(path, product=lambda block: save(2) or comm.Barrier() or block)
    assert np.array_equal(loaded.Q, versions[comm.size > 1][bgs.local_rows(8)])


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
