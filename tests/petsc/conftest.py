import problems
import pytest


@pytest.fixture
def A():
    return problems.distributed(problems.convection_diffusion())


@pytest.fixture
def b(A):
    return problems.random_vector(A)
