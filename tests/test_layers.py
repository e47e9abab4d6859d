"""Imports go one way, and the public surface is what the manual says."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import pnkhb
from pnkhb._problem.options import read_options

ROOT = Path(__file__).parent.parent


def imported(package):
    """Every (file, dotted name) that a package imports."""
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)


LAYERS = {
    "pnkhb": [
        *("__init__ compat torch jax", "_compat _autodiff", "_least_squares _minimize"),
        *("_solve", "_loop", "_run", "_stopping", "_output", "_search", "_curvature"),
        *("_projection", "_records", "_metric", "_metrics", "_derivatives", "_problem"),
        *("_parallel", "_kernels", "_arrays _status"),
    ],
    "oracles": [
        *("__init__", "_projector", "strategies", "_audit", "_checks", "_referees"),
        *("_report _case", "_trace", "_inputs", "_finding", "_console _html textbook"),
    ],
    "validation": [
        *("__main__ __init__", "_regression", "_commands", "_runner exercises"),
        *("_problem_file _saved_point problems", "_output"),
    ],
}


def modules(package):
    """For each module of a package, the modules of the same package that it imports."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / package).rglob("*.py")
    }
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names} & paths.keys()
            elif isinstance(node, ast.ImportFrom) and node.module in paths:
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                found[name] |= {module if module in paths else node.module for module in inner}
    return {name: others - {name} for name, others in found.items()}


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_down_the_layout(package):
    depth = {part: level for level, parts in enumerate(LAYERS[package]) for part in parts.split()}

    def part(module):
        return [*module.split("."), "__init__"][1]

    upward = [
        (module, other)
        for module, others in modules(package).items()
        for other in others
        if part(other) != part(module) and depth[part(other)] <= depth[part(module)]
    ]
    assert not upward


@pytest.mark.parametrize("package", LAYERS)
def test_no_modules_import_each_other(package):
    graph = modules(package)
    assert set(graphlib.TopologicalSorter(graph).static_order()) == graph.keys()


def test_a_curvature_model_knows_nothing_of_the_others():
    graph = modules("pnkhb")
    models = {f"pnkhb._curvature.{name}" for name in ("secant", "krylov", "newton")}
    assert not {other for model in models for other in graph[model]} & models


def sources(folder):
    for path in (ROOT / "pnkhb" / folder).rglob("*.py"):
        yield path.relative_to(ROOT / "pnkhb").as_posix(), ast.parse(path.read_text("utf-8"))


def test_nothing_that_decides_on_an_ending_can_take_a_step_or_change_a_model():
    graph = modules("pnkhb")
    reached = set().union(*(graph[name] for name in graph if name.startswith("pnkhb._stopping")))
    assert not {name for name in reached if name.startswith(("pnkhb._curvature", "pnkhb._run"))}
    assert not reached & {"pnkhb._projection.arc", "pnkhb._projection.line"}


def test_the_preset_goes_no_further_than_the_door():
    assert not hasattr(read_options({"preset": "paper"}, None), "preset")


def test_each_number_of_the_core_has_its_own_name_and_its_own_sentence():
    bare = []
    for name, tree in sources(""):
        for node, after in zip(tree.body, [*tree.body[1:], None], strict=True):
            if not isinstance(node, ast.Assign):
                continue
            leaves = [n.value for n in ast.walk(node.value) if isinstance(n, ast.Constant)]
            numeric = leaves and all(type(leaf) in (int, float) for leaf in leaves)
            literal = not any(isinstance(n, ast.Call) for n in ast.walk(node.value))
            explained = isinstance(after, ast.Expr) and isinstance(node.targets[0], ast.Name)
            bare += [(name, node.lineno)] * bool(numeric and literal and not explained)
    assert not bare


def test_a_kernel_and_its_callees_share_a_file():
    """The cache would miss a change in a callee or a constant from another file."""
    for module, others in modules("pnkhb").items():
        if module.startswith("pnkhb._kernels.") and module != "pnkhb._kernels.compiler":
            assert others <= {"pnkhb._kernels.compiler", "pnkhb._arrays"}, module


def test_the_core_imports_only_numpy_scipy_and_numba():
    standard = {*sys.stdlib_module_names, "annotationlib"}  # The last came with Python 3.14.
    allowed = {"numpy", "scipy", "numba", "pnkhb", *standard}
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
        "FactorMetric",
        "InteriorStep",
        "Lanczos",
        "LowRankMetric",
        "MatrixMetric",
        "Projection",
        "Secant",
        "Status",
        "Step",
        "Trial",
        "curve_fit",
        "least_squares",
        "lsq_linear",
        "minimize",
        "project",
    }
