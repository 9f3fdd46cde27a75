"""Imports run one way, and the public surface is what the API page says."""

import ast
import re

from launching import ROOT, run_python

import bgs_mpi as bgs

# A module may import from its own part of the package, and from later lines.
LAYERS = [
    ["__main__"],
    ["cli", "petsc"],
    ["__init__"],
    ["pod", "pymor"],
    ["krylov", "gallery", "metrics"],
    ["factorize", "basis", "least_squares", "singular_values", "interpolation", "projection"],
    ["io", "modes"],
    ["methods"],
    ["operators"],
    ["calls"],
    ["panel"],
    ["comm"],
    ["kernels"],
    ["errors", "stats"],
]
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}
ONLY_IN = {"mpi4py": {"comm"}, "ctypes": {"comm", "kernels", "petsc"}}


def imports():
    for path in (ROOT / "bgs_mpi").rglob("*.py"):
        part = path.relative_to(ROOT / "bgs_mpi").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((part, (prefix + alias.name).split(".")) for alias in node.names)


def test_imports_run_one_way():
    wrong = []
    for part, (package, *rest) in imports():
        imported = rest[0] if rest and rest[0] in DEPTH else "__init__"
        if package == "bgs_mpi" and imported != part and DEPTH[imported] <= DEPTH[part]:
            wrong.append((part, imported))
        if part not in ONLY_IN.get(package, {part}):
            wrong.append((part, package))
    assert wrong == []


def test_the_api_page_names_everything_public():
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text()))
    assert {*bgs.__all__, *bgs.gallery.__all__} - words == set()


def test_type_checkers_see_the_public_names():
    tree = ast.parse((ROOT / "bgs_mpi/__init__.py").read_text())
    seen = {alias.asname for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for alias in node.names}
    assert seen - {None} == set(bgs.__all__) and all(hasattr(bgs, name) for name in bgs.__all__)
    assert bgs.comm.Communicator and not hasattr(bgs, "nothing")


def test_options_offer_every_name():
    from bgs_mpi.cli import names, stability_sweep
    from bgs_mpi.methods.intra import INTRA

    assert (tuple(bgs.methods.METHODS), tuple(INTRA)) == (names.METHODS, names.INTRA)
    assert (tuple(bgs.kernels.BACKENDS), tuple(stability_sweep.FAMILIES)) == (names.BACKENDS, names.FAMILIES)


def test_help_starts_without_scipy():
    script = "import sys; from bgs_mpi.cli.dispatch import build_parser; build_parser(); print(*sys.modules)"
    loaded = set(run_python("-c", script).stdout.split())
    assert "bgs_mpi.cli.qr" in loaded and not loaded & {"scipy", "matplotlib", "mpi4py"}
