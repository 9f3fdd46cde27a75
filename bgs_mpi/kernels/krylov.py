"""The routines of c/krylov.c, which says what each takes."""

import functools

from bgs_mpi.kernels.libraries import function, load


class KrylovRoutines:
    def __init__(self) -> None:
        library = load("common")
        self.read_steps = function(library, "read_steps", "aaanrraprrap")
        self.divide_by_triangle = function(library, "divide_by_triangle", "aaan")
        self.sound_vectors = function(library, "sound_vectors", "aranddnn", returns="n")
        self.fold = function(library, "fold", "aapaaaraan")
        self.substitute = function(library, "substitute", "aapapnndn", returns="d")
        self.combine_directions = function(library, "combine_directions", "aaan")
        self.measure = function(library, "measure", "paan", returns="d")


krylov_routines = functools.cache(KrylovRoutines)
