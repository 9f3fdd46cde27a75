"""A job in which one rank is killed.

usage: killed_job.py factorization|save|write RANK
"""

import os
import signal
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import bgs_mpi as bgs
from bgs_mpi.cli import main
from bgs_mpi.comm import Communicator
from bgs_mpi.io import Outputs, memory

stage, doomed = sys.argv[1], int(sys.argv[2]) == MPI.COMM_WORLD.rank


def die():
    Path(".killed").touch()
    os.kill(os.getpid(), signal.SIGKILL)


def sum_or_die(self, reals, adder, sum_=Communicator._sum):
    if doomed and adder is not None and next(blocks) == 3:  # only the blocks' sums are in double-double
        die()
    return sum_(self, reals, adder)


def write_or_die(self, path, head, pieces, write=Outputs.write_pieces):
    def dying():
        for number, piece in enumerate(pieces):
            if doomed and number == 3:
                die()
            yield piece

    write(self, path, head, dying())


memory.CHUNK_BYTES, blocks = 2**14, iter(range(100))
if stage == "factorization":
    Communicator._sum = sum_or_die
else:
    Outputs.write_pieces = write_or_die
if stage == "save":
    basis = bgs.Basis(2000)
    basis.append(np.random.default_rng(MPI.COMM_WORLD.rank).random((2000, 8)))
    basis.save("state")
else:
    main(["qr", "X.npy", "--method", "bcgsi+ls-mp", "--block-size", "2", "--r", "R.npy", "--q", "Q.npy"])
print("went on to the end")
