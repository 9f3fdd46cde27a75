"""What PETSc calls on a solver of type `python`: options, set-up, view and solve."""

from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from bgs_mpi.calls.prologue import public_call
from bgs_mpi.petsc import c_interface, lifetime, options
from bgs_mpi.petsc.options import Settings, refusal
from bgs_mpi.petsc.workspace import Workspace

# The KSP keeps the settings, since each setFromOptions makes a new context.
_SETTINGS = "bgs_mpi.settings"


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
    -ksp_bgs_strict : bool, default false
        Report success only if the recomputed residual passes the KSP's test, however noisy the product is.

    Raises
    ------
    InputError
        From `KSP.setUp` or `KSP.solve`, on all ranks, for a setting that it cannot honour.
    Error
        From `KSP.solve`, on all ranks, if the matrix, the preconditioner or a monitor raised on any. Current versions
        of petsc4py raise a `PETSc.Error` in place of either, with ours as its `__cause__`.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> from bgs_mpi.petsc import GMRES
    >>> A = PETSc.Mat().createAIJ(10, nnz=1)
    >>> x, b = A.createVecs()
    >>> b.set(1)
    >>> A.setDiagonal(2 * b)
    >>> ksp = PETSc.KSP().createPython(GMRES())
    >>> ksp.setOperators(A)
    >>> ksp.solve(b, x)
    >>> round(abs(x.sum()), 12)
    5.0
    """

    def __init__(self) -> None:
        self._work: Workspace | None = None
        self._spare: Any = None
        self._left: bool | None = None

    def create(self, ksp: Any) -> None:
        lifetime.watch(ksp)
        options.prefer_the_right_side(ksp)
        hooks = c_interface.Hooks(
            get_restart=lambda: _settings(ksp).restart,
            set_restart=lambda restart: ksp.setAttr(_SETTINGS, _settings(ksp)._replace(restart=restart)),
            spare_vector=partial(self._spare_vector, ksp),
        )
        c_interface.attach(ksp, hooks)

    def setFromOptions(self, ksp: Any) -> None:
        ksp.setAttr(_SETTINGS, options.read(ksp, _settings(ksp)))

    def setUp(self, ksp: Any) -> None:
        self.reset(ksp)
        with public_call("KSPSetUp", ksp.getComm().tompi4py()) as agreement:
            with agreement:
                settings, left = _settings(ksp), self._check(ksp)
                agreement.facts |= {**settings._asdict(), "the left side": left}
                work = Workspace(ksp.getOperators()[0], settings, left, agreement.comm)
            agreement.reach()
        self._work = work

    def _check(self, ksp: Any) -> bool:
        """Returns whether the side is the left."""
        if ksp.getComputeSingularValues():
            raise refusal("a request for eigenvalues or singular values: bgs.arnoldi gives those")
        if np.finfo(PETSc.ScalarType).bits != 64:
            raise refusal(f"this build of PETSc, whose scalars are {np.dtype(PETSc.ScalarType)}: it needs doubles")
        self._left = options.settle_side(ksp, self._left)
        return self._left

    def reset(self, ksp: Any) -> None:
        for held in (self._work, self._spare):
            if held is not None:
                held.destroy()
        self._work = self._spare = None

    def destroy(self, ksp: Any) -> None:
        self.reset(ksp)
        c_interface.detach(ksp)
        lifetime.forget(ksp)

    def view(self, ksp: Any, viewer: Any) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII("  restart={}, step={}, method={}, flexible={}, strict={}\n".format(*_settings(ksp)))
            if self._work:
                viewer.printfASCII(f"  synchronizations of its own, in all: {self._work.comm.stats.syncs}\n")

    def solve(self, ksp: Any, b: Any, x: Any, transposed: bool = False) -> None:
        # PETSc sets a solver up only once, whatever is changed afterwards.
        if self._work is None or self._work.made_for != (_settings(ksp), self._check(ksp)):
            self.setUp(ksp)
        assert self._work
        self._work.solve(ksp, b, x, transposed)

    def solveTranspose(self, ksp: Any, b: Any, x: Any) -> None:
        self.solve(ksp, b, x, transposed=True)

    def buildSolution(self, ksp: Any, x: Any) -> None:
        if not x:
            raise refusal("KSPBuildSolution without a vector, in this version of PETSc")
        if self._work and self._work.solving:
            with x as entries:
                self._work.solver.iterate(entries[:, None])
        else:
            ksp.getSolution().copy(x)

    def _spare_vector(self, ksp: Any) -> Any:
        if self._spare is None:
            self._spare = ksp.getSolution().duplicate()
        return self._spare


def _settings(ksp: Any) -> Settings:
    return ksp.getAttr(_SETTINGS) or Settings()
