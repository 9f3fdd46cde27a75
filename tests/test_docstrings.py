"""The examples in docstrings run as they stand, with nothing imported for them."""

import doctest
import importlib

import pytest
from launching import ROOT

NEEDS = {"petsc": "petsc4py", "pymor": "pymor"}
MODULES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in (ROOT / "bgs_mpi").rglob("*.py")
    if "\n    >>> " in path.read_text().replace("        ", "    ")
)


@pytest.mark.parametrize("name", MODULES)
def test_examples(name, tmp_path, monkeypatch):
    pytest.importorskip(NEEDS.get(name.split(".")[1], "numpy"))
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(name), globs={})
    assert attempted and not failed
