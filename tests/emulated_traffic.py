"""Run on two ranks with the emulator preloaded: it must count and delay each operation once, however it is called."""

import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI

sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))

from speed import network
from speed.race import Contender

import bgs_mpi as bgs

comm, other = MPI.COMM_WORLD, 1 - MPI.COMM_WORLD.rank
one, another, two = np.zeros(1), np.zeros(1), np.zeros(2)


@contextmanager
def charged(collectives=0, messages=0):
    before, seconds = network.traffic(), network.seconds_delayed()
    with network.emulated(network.Latency(collective=7, message=2)):
        yield
    assert network.traffic(since=before) == (collectives, messages)
    assert network.seconds_delayed() - seconds == pytest.approx(1e-6 * (7 * collectives + 2 * messages))


def collectives():
    for name, *buffers in [
        ("Allreduce", one, another),
        ("Reduce", one, another),
        ("Allgather", MPI.IN_PLACE, two),
        ("Alltoall", two, two.copy()),
        ("Bcast", one),
        ("Barrier",),
    ]:
        with charged(collectives=2):
            getattr(comm, name)(*buffers)
            getattr(comm, "I" + name.lower())(*buffers).Wait()
    with charged():
        MPI.COMM_SELF.Allreduce(one, another)
    if MPI.Get_version() >= (4, 0) and hasattr(comm, "Allreduce_init"):
        with charged(collectives=2):
            request = comm.Allreduce_init(one, another)
            for _ in range(2):
                request.Start()
                request.Wait()
            request.Free()


def messages():
    for send in (comm.Send, comm.Ssend, lambda *arguments: comm.Isend(*arguments).Wait()):
        with charged(messages=1):
            receipt = comm.Irecv(another, other)
            send(one, other)
            receipt.Wait()
    with charged(messages=1):
        comm.Sendrecv(one, other, recvbuf=another, source=other)
    # The second time, a receipt gets the handle that a send had.
    for order in (1, -1):
        with charged(messages=3):
            requests = [
                make(buffer, other) for make, buffer in [(comm.Recv_init, another), (comm.Send_init, one)][::order]
            ]
            for _ in range(3):
                MPI.Prequest.Startall(requests)
                MPI.Request.Waitall(requests)
            for request in requests:
                request.Free()


def sizes():
    for doubles, microseconds in [(1, 3), (64, 9), (65, 10)]:
        seconds = network.seconds_delayed()
        with network.emulated(network.Latency(collective=np.log2(network.SIZE_CLASSES), message=0)):
            comm.Allreduce(MPI.IN_PLACE, np.zeros(doubles))
        assert network.seconds_delayed() - seconds == pytest.approx(1e-6 * microseconds)


def our_calls():
    X = bgs.gallery.gaussian(40, 8)
    A = bgs.Operator(scipy.sparse.diags([-1.0, 3, -1], [-1, 0, 1], (40, 40), format="csr")[bgs.local_rows(40)])
    for call in (
        lambda: bgs.qr(X, 2),
        lambda: bgs.qr(X, 2, method="bcgsi+ls-mp"),
        lambda: bgs.gmres(A, X[:, 0], step=3),
    ):
        call()  # The first call may also copy the communicator.
        stats = call().stats
        assert stats.syncs > 3
        with charged(stats.syncs, stats.exchanges):
            call()
    assert stats.exchanges > 3


def races():
    for claim in (2, network.Traffic(messages=1)):
        with pytest.raises(RuntimeError, match="the emulator saw only"):
            Contender("unseen", lambda claim=claim: comm.Barrier() or claim).time(latency=0)
    with pytest.raises(TypeError, match="must return its traffic"):
        Contender("silent", comm.Barrier).time(latency=0)


for check in (collectives, messages, sizes, our_calls, races):
    check()
print(MPI.get_vendor()[0])
