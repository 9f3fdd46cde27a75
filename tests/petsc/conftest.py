import problems
import pytest
from petsc4py import PETSc


@pytest.fixture
def A():
    return problems.distributed(problems.convection_diffusion())


@pytest.fixture
def b(A):
    return problems.random_vector(A)


@pytest.fixture(autouse=True)
def own_options():
    """PETSc 3.18 has room for only 512."""
    yield
    for name in PETSc.Options().getAll():
        del PETSc.Options()[name]
