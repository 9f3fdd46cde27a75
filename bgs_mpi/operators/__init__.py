"""Matrices of rows and the caller's functions, in one form."""

from bgs_mpi.operators.faults import Faults
from bgs_mpi.operators.function import ComplexResult, Function
from bgs_mpi.operators.given import Given, connect
from bgs_mpi.operators.inner_product import InnerProduct, inner_product, promoting
from bgs_mpi.operators.linear_map import LinearMap, Preconditioned
from bgs_mpi.operators.operator import Operator, operator_of

__all__ = [
    "ComplexResult",
    "Faults",
    "Function",
    "Given",
    "InnerProduct",
    "LinearMap",
    "Operator",
    "Preconditioned",
    "connect",
    "inner_product",
    "operator_of",
    "promoting",
]
