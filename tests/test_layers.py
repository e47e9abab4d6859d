"""Imports go one way, and the public surface is what the manual says."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pnkhb

ROOT = Path(__file__).parent.parent


def imported(package):
    """Every (file, dotted name) that a package imports."""
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)


def test_the_core_imports_only_numpy_scipy_and_numba():
    allowed = {"numpy", "scipy", "numba", "pnkhb", *sys.stdlib_module_names}
    outside = {(file, name.split(".")[0]) for file, name in imported("pnkhb")}
    assert {pair for pair in outside if pair[1] not in allowed} == {
        ("torch.py", "torch"),
        ("autograd.py", "torch"),
        ("jax.py", "jax"),
    }


def test_importing_the_core_loads_nothing_optional():
    code = "import sys, pnkhb; print(*{name.split('.')[0] for name in sys.modules})"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    optional = {"torch", "jax", "mpi4py", "cvxpy", "matplotlib", "oracles", "validation"}
    assert not optional & set(run.stdout.split())


@pytest.mark.parametrize(
    ("package", "forbidden"), [("oracles", ("pnkhb._", "validation")), ("validation", ("pnkhb._",))]
)
def test_the_checkers_reach_the_solver_only_through_its_public_names(package, forbidden):
    assert not [pair for pair in imported(package) if pair[1].startswith(forbidden)]


def test_the_public_names_of_the_core():
    assert set(pnkhb.__all__) == {
        "InteriorStep",
        "Lanczos",
        "LowRankMetric",
        "Projection",
        "Status",
        "Step",
        "Trial",
        "minimize",
        "project",
    }
