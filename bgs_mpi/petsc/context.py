"""What PETSc calls on a solver of type `python`: options, set-up, view and solve."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from bgs_mpi.calls import arguments
from bgs_mpi.calls.prologue import public_call
from bgs_mpi.errors import InputError
from bgs_mpi.krylov.restarts import Options
from bgs_mpi.methods import METHODS
from bgs_mpi.petsc import lifetime
from bgs_mpi.petsc.workspace import Workspace

_NORM = PETSc.KSP.NormType
_ORTHOGONALIZATIONS = ("ksp_gmres_modifiedgramschmidt", "ksp_gmres_cgs_refinement_type")


class GMRES:
    """Restarted GMRES at one synchronization per step, as the context of a KSP of type `python`.

    Select it with `-ksp_type python -ksp_python_type bgs_mpi.petsc.GMRES`. PETSc calls the methods.

    Parameters
    ----------
    -ksp_gmres_restart : int, default 30
    -ksp_bgs_step : int, default 1
    -ksp_bgs_method : str, default auto
    -ksp_bgs_flexible : bool, default false
        Options of PETSc's database, under the solver's prefix. They mean what they do in `bgs.gmres`.

    Raises
    ------
    InputError
        From `KSP.setUp` or `KSP.solve`, on all ranks, for a setting that it cannot honour.
    Error
        From `KSP.solve`, on all ranks, if the matrix, the preconditioner or a monitor raised on any.

    Examples
    --------
    >>> ksp = PETSc.KSP().createPython(GMRES())
    >>> ksp.setOperators(A)
    >>> ksp.setFromOptions()
    >>> ksp.solve(b, x)
    """

    def __init__(self) -> None:
        self._options = Options(restart=30, step=1, method="auto", flexible=False)
        self._refusals: list[str] = []
        self._work: Workspace | None = None

    def create(self, ksp: Any) -> None:
        lifetime.watch(ksp)
        # PETSc then picks the right side, unless the user has asked for another.
        if not PETSc.Options(ksp.getOptionsPrefix()).hasName("ksp_norm_type"):
            ksp.setNormType(_NORM.UNPRECONDITIONED)

    def setFromOptions(self, ksp: Any) -> None:
        given, before = PETSc.Options(ksp.getOptionsPrefix()), self._options
        self._options = Options(
            given.getInt("ksp_gmres_restart", before.restart),
            given.getInt("ksp_bgs_step", before.step),
            given.getString("ksp_bgs_method", before.method),
            given.getBool("ksp_bgs_flexible", before.flexible),
        )
        self._refusals = [f"-{name}: use -ksp_bgs_method" for name in _ORTHOGONALIZATIONS if given.hasName(name)]
        if self._options != before:
            self._work = None

    def setUp(self, ksp: Any) -> None:
        with public_call("KSPSetUp", ksp.getComm().tompi4py()) as agreement:
            with agreement:
                self._check(ksp)
                options = Options(
                    arguments.count(self._options.restart, "-ksp_gmres_restart", 1),
                    arguments.count(self._options.step, "-ksp_bgs_step", 1),
                    arguments.choice(self._options.method, "-ksp_bgs_method", METHODS),
                    self._options.flexible,
                )
                agreement.facts |= options._asdict()
                work = Workspace(ksp.getOperators()[0], options, agreement.comm)
            agreement.reach()
        self._work = work

    def _check(self, ksp: Any) -> None:
        refusals = list(self._refusals)
        if ksp.getNormType() not in (_NORM.UNPRECONDITIONED, _NORM.NONE):
            refusals.append("this norm: it knows only the true residual's, so pass -ksp_norm_type unpreconditioned")
        if ksp.getPCSide() != PETSc.PC.Side.RIGHT:
            refusals.append("this side: it preconditions on the right, so pass -ksp_pc_side right")
        if ksp.getComputeSingularValues():
            refusals.append("a request for eigenvalues or singular values: bgs.arnoldi gives those")
        if np.finfo(PETSc.ScalarType).bits != 64:
            refusals.append(f"this build of PETSc, whose scalars are {np.dtype(PETSc.ScalarType)}: it needs doubles")
        if refusals:
            raise InputError(f"bgs_mpi.petsc.GMRES cannot honour {refusals[0]}")

    def reset(self, ksp: Any) -> None:
        self._work = None

    def destroy(self, ksp: Any) -> None:
        self._work = None
        lifetime.forget(ksp)

    def view(self, ksp: Any, viewer: Any) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII("  restart={}, step={}, method={}, flexible={}\n".format(*self._options))
            if self._work:
                viewer.printfASCII(f"  synchronizations of its own, in all: {self._work.comm.stats.syncs}\n")

    def solve(self, ksp: Any, b: Any, x: Any, transposed: bool = False) -> None:
        # PETSc sets a solver up only once, whatever is changed afterwards.
        self._check(ksp)
        if self._work is None:
            self.setUp(ksp)
        assert self._work
        self._work.solve(ksp, b, x, transposed)

    def solveTranspose(self, ksp: Any, b: Any, x: Any) -> None:
        self.solve(ksp, b, x, transposed=True)

    def buildSolution(self, ksp: Any, x: Any) -> None:
        if not x:
            raise InputError("bgs_mpi.petsc.GMRES builds its iterate only into a given vector")
        if self._work and self._work.solving:
            with x as entries:
                self._work.solver.iterate(entries[:, None])
        else:
            ksp.getSolution().copy(x)
