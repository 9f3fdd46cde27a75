"""Every routine that the C exports is checked against something, and Python's copies of its declarations are true."""

import ast
import re

import numpy as np
import pytest
from c_source import EXPORTS, ROUTINES, constant, words_in
from launching import ROOT

from bgs_mpi.kernels import NARROW, libraries, native
from bgs_mpi.krylov.projected import ProjectedProblem

# For each routine without a twin in tests/reference, a test that compares it with something independent: NumPy,
# LAPACK, SciPy, exact rationals, or an effect that can be seen from outside.
INDEPENDENT_TESTS = {
    "test_kernels::test_sweep_matches_numpy": "attach provide enqueue sweep",
    "test_kernels::test_rows_that_would_make_a_column_too_long_stay_as_they_were": "try_sweep",
    "test_kernels::test_take_copies_any_layout_and_finds_sizes": "take_columns",
    "test_kernels::test_folding_adds_weighted_rows": "fold_rows",
    "test_kernels::test_small_operations_in_u_match_lapack": (
        "pythagorean squared_condition squared_distance least_novelty"
    ),
    "test_kernels::test_small_operations_match_rationals": "pythagorean_extended solve map_binary",
    "test_comm::test_double_double_sum_is_exact_and_the_same_everywhere": "add_double_doubles add_with_qd set_qd_add",
    "test_sparse_kernels::test_products": "plan_room plan_rows take_foreign sparse_product add_sparse_product",
    "test_sparse_kernels::test_checks_find_one_bad_number_anywhere": "indices_fit all_finite",
    "test_rounding::test_the_checksum_sees_every_bit_of_a_view_and_no_other": "checksum",
    "test_bridge::test_arrays_ranges_and_numbers": "start_bridge bind_function",
    "test_threads::test_only_large_work_starts_threads_and_a_fork_is_safe": "the_team join_team allow_threads",
    "test_threads::test_an_interrupt_while_the_threads_are_counted_is_not_lost": "set_thread_counter ask_for_threads",
    "test_runtime_routines::test_an_address_is_numpy_s": "identity",
    "test_runtime_routines::test_the_instruction_sets_are_those_of_the_processor": "can_run",
    "test_runtime_routines::test_the_reserved_work_is_enough_for_any_sweep": "most_work",
    "test_runtime_routines::test_helper_threads_run_on_the_allowed_cores": "allow_core",
}
TESTS = ROOT / "tests"


def functions_in(path):
    return {node.name for node in ast.parse(path.read_text()).body if isinstance(node, ast.FunctionDef)}


def twins_in_use():
    """The functions of tests/reference that a test calls."""
    tests = "".join(path.read_text() for path in TESTS.glob("test_*_twins.py"))
    twins = ((path.stem, name) for path in TESTS.glob("reference/*.py") for name in functions_in(path))
    return {name for module, name in twins if re.search(rf"\b{module}\.{name}\(", tests)}


def test_every_export_has_a_twin_or_an_independent_test():
    listed = set(" ".join(INDEPENDENT_TESTS.values()).split())
    assert EXPORTS - listed - twins_in_use() == set()
    assert listed - EXPORTS == set()
    for module, name in (test.split("::") for test in INDEPENDENT_TESTS):
        assert name in functions_in(TESTS / f"{module}.py")


def bindings():
    """The name, the letters and the result of each call of `function` in the package that binds a C routine."""
    for path in (ROOT / "bgs_mpi/kernels").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == libraries.function.__name__:
                given = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
                yield (*map(ast.literal_eval, given), "")[:3]


def letters_for(type_, name, body):
    """Those that may stand for a parameter. A `const double *` is one number or an array, and only its use tells."""
    if type_ == "const double *":
        return "d" if re.search(rf"\*{name}\b", body) else "p" if f"{name}[" in body else "dp"
    known = {"int64_t": "n", "count": "n", "const Array *": "a", "const Range *": "r", "Binary": "p"}
    return known.get(type_, "p" if type_.endswith("*") else "")


def test_signatures_agree_with_the_c_source():
    # One is the QD library's, and the other takes a pointer as an integer on purpose.
    ours = [binding for binding in bindings() if binding[0] not in ("c_dd_sqrt", "identity")]
    assert len(ours) >= 40
    for name, letters, returns in ours:
        routine = ROUTINES[name]
        pattern = "".join(f"[{letters_for(*parameter, routine.body)}?]" for parameter in routine.parameters)
        assert re.fullmatch(pattern, letters), name
        assert returns == {"void": "", "int64_t": "n", "count": "n", "double": "d"}[routine.returns], name


@pytest.mark.parametrize(
    "name", ["SUBTRACT", "SOLVE", "SOLVE_EXTENDED", "COMBINE", "REALS", "DOUBLES", "DOUBLE_DOUBLES", "STORE_BYTES"]
)
def test_the_constants_of_the_store_agree_with_the_c_source(name):
    assert getattr(native, name) == constant(name)


def test_c_gets_as_much_memory_as_it_counts_on():
    assert constant("NARROW") == NARROW
    assert 8 * words_in("Store") <= native.STORE_BYTES
    assert ProjectedProblem(1, np.dtype(float), 5)._shapes.nbytes == 5 * 8 * words_in("Shape")
