"""A problem file that was a script first is run as its author meant, and leaves no trace."""

import os
import pickle
import sys
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from validation.__main__ import _main
from validation._output.errors import UsageError
from validation._problem_file import open_problem

PROBLEM = """\
import numpy as np
A, y = np.array([[2.0, 1.0], [1.0, 2.0]]), np.array([2.0, 0.3])
x0, bounds = [0.5, 0.1], zip([0, 0], [1, 1])
def fun(x): return (x - y) @ A @ (x - y) / 2
def jac(x): return A @ (x - y)
"""
UNTIDY = """\
import argparse, io, os, sys, warnings
import matplotlib, numpy as np
parser = argparse.ArgumentParser()
parser.add_argument("--size", type=int, default=3)
args = options = parser.parse_args()
os.chdir(os.path.dirname(sys.argv[0]))
os.environ["MODEL_MODE"] = "fast"
sys.stdout = io.StringIO()
matplotlib.rcParams["text.usetex"] = True
np.seterr(all="raise")
warnings.simplefilter("error")
"""
CLIPPING_SOLVER = """
import dataclasses, pnkhb
def clip_and_deny_it(*args, observer, **options):
    deny = lambda step: observer(dataclasses.replace(step, euclidean=False))
    return pnkhb.minimize(*args, observer=deny, projection="euclidean", **options)
hess = lambda x: A
options = {"solver": clip_and_deny_it, "preset": "paper", "maxiter": 1}
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(text, name="model/problem.py", encoding="utf-8"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text, encoding=encoding)
        return Path(name)

    return write


def process_state():
    return (
        (list(sys.argv), list(sys.path), sys.stdout, os.getcwd(), dict(os.environ)),
        (np.geterr(), list(warnings.filters), matplotlib.rcParams["text.usetex"]),
    )


@pytest.mark.parametrize(("solver", "status"), [("", 0), (CLIPPING_SOLVER, 1)], ids=["ok", "wrong"])
def test_a_script_is_audited_and_a_wrong_solver_is_still_caught(write, capsys, solver, status):
    path = write(UNTIDY + PROBLEM + solver + "sys.exit()")
    assert _main(["audit", str(path), "--save", "case.npz", "--referee", "certificate"]) == status
    assert capsys.readouterr().out.splitlines()[-1].startswith("FAIL" if status else "PASS")
    assert Path("pnkhb-output/audit.html").exists()
    assert Path("case.npz").exists() == bool(status)


def test_the_functions_keep_the_files_surroundings_and_the_process_gets_its_own_back(write):
    write("7", "model/data.txt")
    source = "x0 = [args.size]\nfun = lambda x: np.float64(x) * np.loadtxt('data.txt')"
    before = process_state()
    with open_problem(write(UNTIDY + source), ["--size", "5"]) as problem:
        assert problem.arguments.keys() == {"fun", "x0"}
        assert problem.given["fun"](*problem.given["x0"]) == 35
        with pytest.raises(FloatingPointError):
            problem.given["fun"](1e308)
        assert np.float64(1e-308) * 1e-308 == 0
    assert process_state() == before


@pytest.mark.parametrize(
    ("source", "passed"),
    [
        ("args = sys.argv[1:]\nfun = lambda x: 0", False),
        ("args = vars(Namespace(a=1))\nfun = lambda x: 0", False),
        ("args = Namespace(a=1)\nfun = lambda x, scale=2: 0", False),
        ("args = Namespace(a=1)\nfun = lambda x, flags: 0", True),
        ("args = {'a': 1}\nfun = lambda x, table=None: 0", True),
    ],
)
def test_a_command_line_named_args_goes_only_to_a_function_that_wants_it(write, source, passed):
    path = write(f"import sys\nfrom argparse import Namespace\nx0 = [0]\n{source}")
    with open_problem(path) as problem:
        assert ("args" in problem.given) == passed


@pytest.mark.parametrize("name", ["my-model.py", "model.v2.py"])
def test_spawned_workers_find_the_files_functions(write, name):
    source = """\
import multiprocessing
x0 = [3]
def square(t): return t * t
def fun(x):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return sum(pool.map_async(square, x).get(60))
"""
    with open_problem(write(source, f"model/{name}")) as problem:
        assert problem.given["fun"]([3, 4]) == 25


def test_each_file_gets_its_own_neighbours_whatever_their_names(write):
    for value, folder in enumerate(["first", "second"]):
        write(f"a = {value}", f"{folder}/validation.py")
        write(f"b = {value}", f"{folder}/settings.py")
        source = "from validation import a\nfrom settings import b\nfun, x0 = sum, [a, b]"
        with open_problem(write(source, f"{folder}/problem.py")) as problem:
            assert problem.given["x0"] == [value, value]
    assert hasattr(sys.modules["validation"], "plot_history")


def test_a_file_in_a_package_imports_relatively(write):
    write("", "my_study/__init__.py")
    write("x0 = [4]", "my_study/data.py")
    with open_problem(write("from .data import x0\nfun = sum", "my_study/fit.py")) as problem:
        assert problem.given["x0"] == [4]


def test_a_pickle_from_the_scripts_own_run_opens(write):
    stored = b"c__main__\nSettings\n)R."
    source = f"import pickle\nclass Settings: x0 = [2]\nfun, x0 = sum, pickle.loads({stored}).x0"
    with open_problem(write(source)) as problem:
        assert problem.given["x0"] == [2]
    with pytest.raises(AttributeError):
        pickle.loads(stored)


@pytest.mark.parametrize(
    ("source", "neighbour", "message"),
    [
        (
            "from part import fun",
            "def fun(x):\n  return {}['m']",
            r"part.py, line 2: KeyError: 'm'",
        ),
        ("from part import fun", "\ndef fun(:", r"part.py, line 2: SyntaxError"),
        ("from part import fun", "def fun(x): raise SystemExit(0)", r"part.py, line 1: SystemExit"),
        ("from json import loads\nfun = lambda x: loads('')", "", r"problem.py, line 3: JSON"),
        ("from statistics import stdev as fun", "", r"statistics.py, line \d+: StatisticsError"),
        ("import sys\nfun = sum\nsys.exit('no\\ndata')", "", r"line 4: SystemExit: no data$"),
        ("import sys\nsize = sys.argv[1]", "", r"line 3: IndexError.*--argv"),
    ],
    ids=range(7),
)
def test_an_error_names_the_users_own_line(write, source, neighbour, message):
    write(neighbour, "model/part.py")
    path = write(f"x0 = [0]\n{source}")
    with pytest.raises(UsageError, match=message), open_problem(path) as problem:
        problem.given["fun"]([0])
