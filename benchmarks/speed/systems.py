"""The linear systems, as this rank's rows."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

import bgs_mpi as bgs
from speed.preparation import CACHE
from speed.race import COMM

RESTART, RTOL = 30, 1e-8
SHUFFLED_RUN = 64
LARGEST_TETRAHEDRON = 8e-6


def trilinear(k: int) -> csr_array:
    """Convection-diffusion by trilinear elements on a k × k × k grid, shuffled so that it has no diagonals."""
    D = scipy.sparse.diags([-1.3, 2.0, -0.7], [-1, 0, 1], shape=(k, k))
    M = scipy.sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], shape=(k, k)) / 6
    kron = partial(scipy.sparse.kron, format="csr")
    A = kron(D, kron(M, M)) + kron(M, kron(D, M) + kron(M, D))
    unknowns = np.arange(k**3)
    return _my_rows(A, np.lexsort((np.random.default_rng(0).random(k**3), unknowns // SHUFFLED_RUN)))


def unstructured() -> csr_array:
    """−Δu + 30 ∂u/∂x by linear elements on TetGen's mesh of a cube with a cavity, in reverse Cuthill-McKee order."""
    path = CACHE / f"tetrahedra-{LARGEST_TETRAHEDRON:g}.npz"
    if COMM.rank == 0 and not path.exists():
        scipy.sparse.save_npz(path, _assemble_on_tetrahedra(), compressed=False)
    COMM.Barrier()
    A = scipy.sparse.load_npz(path)
    return _my_rows(A, reverse_cuthill_mckee(A, symmetric_mode=True))


def _assemble_on_tetrahedra() -> scipy.sparse.csr_matrix:
    import skfem
    from meshpy import geometry, tet
    from skfem.helpers import dot

    outline, builder = tet.MeshInfo(), geometry.GeometryBuilder()
    for corners in [((0, 0, 0), (1, 1, 1)), ((0.25, 0.4, 0.3), (0.45, 0.65, 0.6))]:
        points, facets, _, markers = geometry.make_box(*corners)
        builder.add_geometry(points, facets, facet_markers=markers)
    builder.set(outline)
    outline.set_holes([(0.35, 0.5, 0.5)])
    mesh = tet.build(outline, max_volume=LARGEST_TETRAHEDRON)
    basis = skfem.Basis(
        skfem.MeshTet(np.array(mesh.points).T.copy(), np.array(mesh.elements).T.copy()), skfem.ElementTetP1()
    )
    A = skfem.BilinearForm(lambda u, v, _: dot(u.grad, v.grad) + 30 * u.grad[0] * v).assemble(basis)
    return skfem.condense(A, D=basis.get_dofs(), expand=False)


def _my_rows(A: scipy.sparse.csr_matrix, order: np.ndarray) -> csr_array:
    rows = csr_array(A[order[bgs.local_rows(len(order))]][:, order])
    rows.sort_indices()
    return rows


def right_hand_sides(A: csr_array, count: int = 1) -> np.ndarray:
    return bgs.gallery.gaussian(A.shape[1], count)


SYSTEMS: dict[str, Callable[[], csr_array]] = {
    **{f"k = {k}": partial(trilinear, k) for k in (10, 16, 32, 64)},
    "unstructured": unstructured,
}
