"""Results and checkpoints through separate NFS clients. It uses only public calls, so any release can be put to it.

usage: tests/hosts/nfs-launch.sh python tests/hosts/nfs_job.py [TRIALS [VERSION]]
"""

import collections
import contextlib
import io
import os
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import bgs_mpi as bgs
from bgs_mpi.cli import main

VERSIONS, CLIENTS = ("3", "4.2"), 3
SERVER, HOME = Path("/run/nfs/export"), Path("/run/nfs/home")
world = MPI.COMM_WORLD


def matrix(trial, rows=1000, columns=3):
    return np.random.default_rng(trial).uniform(1, 2, (rows, columns))


def on_server(path):
    return SERVER.joinpath(*path.relative_to(HOME).parts[1:])


def target(folder, trial, suffix):
    """Half of the trials replace a file. The others make one, whose absence every client has just cached."""
    path = folder / f"{trial // 2}{suffix}"
    path.exists()
    return path


def write(folder, trial):
    # One is so large that each rank has several pieces.
    X = matrix(trial, 800_000 if trial == 9 else 1000 + trial % 3)
    path, own = target(folder, trial, ".npy"), X[bgs.local_rows(len(X))]
    bgs.write(path, own)
    return np.array_equal(bgs.read(path), own) and (world.rank > 0 or np.array_equal(np.load(on_server(path)), X))


def save(folder, trial):
    X = matrix(trial)[bgs.local_rows(1000)]
    path, basis = target(folder, trial, ".checkpoint"), bgs.Basis(len(X))
    basis.append(X)
    basis.save(path)
    try:
        copies = [bgs.Basis.load(path), bgs.Basis.load(on_server(path))]
    except bgs.InputError:
        return False
    return all(np.array_equal(copy.Q, basis.Q) and np.array_equal(copy.R, basis.R) for copy in copies)


def command(folder, trial):
    """`bgs-mpi qr --q`, into a folder that is made after every client has found it absent."""
    X, results = matrix(trial), folder / f"results-{trial}"
    world.allgather(results.exists())
    if world.rank == 0:
        results.mkdir()
        np.save(folder / f"X{trial}.npy", X)
    world.Barrier()
    Q, R = results / "Q.npy", results / "R.npy"
    with contextlib.redirect_stdout(io.StringIO()):
        if main(["qr", str(folder / f"X{trial}.npy"), "--q", str(Q), "--r", str(R)]):
            raise bgs.InputError("the command failed")
    return np.allclose(np.load(on_server(Q)) @ np.load(on_server(R)), X, rtol=1e-13, atol=0)


def load_during_save(folder, trial):
    """Rank 1 is another job. Its save lands when the others have read the index, and not yet the rows."""
    kind, path, saves = (bgs.Basis, bgs.POD)[trial % 2], folder / "contested.checkpoint", world.rank == 1
    job, waiting = world.Split(saves), [True]
    versions = [kind(30_000, product=np.ones(30_000), comm=MPI.COMM_SELF) for _ in range(2)]
    for columns, version in enumerate(versions, 3):
        (version.append if kind is bgs.Basis else version.add)(matrix(trial, 30_000, columns))

    def product(block):
        if waiting and waiting.pop():
            world.Barrier()
            if saves:
                versions[1].save(path)
            world.Barrier()
        return block

    def vectors(state):
        return state.Q if kind is bgs.Basis else state.result().U

    if saves:
        versions[0].save(path)
    world.Barrier()
    if saves:
        return product(True)
    try:
        loaded = np.concatenate(job.allgather(vectors(kind.load(path, product=product, comm=job))))
    finally:
        product(None)
    return any(loaded.shape == saved.shape and np.allclose(loaded, saved) for saved in map(vectors, versions))


def take_turns():
    """That kernel has one processor. Under its usual policy, a rank that yields keeps it for a whole tick of 10 ms."""
    for process in filter(str.isdecimal, os.listdir("/proc")):
        with contextlib.suppress(OSError):
            os.sched_setscheduler(int(process), os.SCHED_FIFO, os.sched_param(1))


def outcome(check, folder, trial):
    if world.rank == 0:
        take_turns()  # again, since the kernel starts new threads
    try:
        own = "whole" if check(folder, trial) else "damaged"
    except bgs.InputError as error:
        own = "refused"
        if world.rank == 0 and trial < 2:
            print(error, flush=True)
    return min(world.allgather(own))


def run(trials, versions):
    sound = True
    for version in versions:
        folder = HOME / version / f"v{version}"
        folder.mkdir(exist_ok=True)
        assert len(set(world.allgather(folder.stat().st_dev))) == CLIENTS, "the clients share a cache"
        for check, count in ((write, trials), (save, trials), (command, 3), (load_during_save, 2)):
            outcomes = collections.Counter(outcome(check, folder, trial) for trial in range(count))
            sound &= outcomes["whole"] == count
            if world.rank == 0:
                counts = ", ".join(f"{outcomes[name]} {name}" for name in ("whole", "damaged", "refused"))
                print(f"NFS v{version}, {check.__name__}: {counts}", flush=True)
        if world.rank == 0 and (left := sorted(on_server(folder).rglob(".*"))):
            print(f"left behind: {left}", flush=True)
            sound = False
    return all(world.allgather(sound))


def abort(*failure):
    sys.__excepthook__(*failure)
    world.Abort(1)


sys.excepthook = abort
sys.exit(0 if run(int(sys.argv[1]) if sys.argv[1:] else 100, sys.argv[2:] or VERSIONS) else 1)
