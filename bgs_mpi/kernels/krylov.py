"""The routines of c/krylov.c, which says what each takes."""

import functools

from bgs_mpi.kernels.libraries import function, load


class KrylovRoutines:
    def __init__(self) -> None:
        library = load("common")
        self.read_step = function(library, "read_step", "aararapn")
        self.sound_vectors = function(library, "sound_vectors", "aanrddn", returns="n")
        self.fold = function(library, "fold", "aapaaaraan")
        self.substitute = function(library, "substitute", "aapapnnn", returns="d")
        self.measure = function(library, "measure", "paan", returns="d")


krylov_routines = functools.cache(KrylovRoutines)
