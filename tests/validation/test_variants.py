"""A file of options is raced by `bench` and `paper`, and recorded by `regress`."""

import json
import math
from pathlib import Path

import pytest

from validation.__main__ import _main
from validation._commands.bench import SUITES
from validation._commands.paper import _command, _experiments, _figures
from validation._output import html
from validation.problems import Resistivity

SPECTRAL = """
import numpy as np
import pnkhb

class Spectral:
    scale = 1.0
    def __call__(self, x, gradient):
        return pnkhb.FactorMetric(np.full(len(x), self.scale))
    def update(self, step, change):
        self.scale = abs(step @ change) / (step @ step)

options = {"curvature": Spectral()}
"""
RAYLEIGH = """
import numpy as np
import pnkhb

def options(problem):
    def curvature(x, g):
        return pnkhb.FactorMetric(np.full(problem.n, abs(g @ problem.hessp(x, g)) / (g @ g)))
    return {"curvature": curvature}
"""
PROBLEM = """
import numpy as np
from scipy.optimize import rosen as fun, rosen_der as jac, rosen_hess as hess
import {0}
x0, bounds = np.zeros(3), [(-1, 0.3)] * 3
options = {0}.options
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(html.Page, "figure", lambda page, figure, caption: page.text(caption))
    tiny = Resistivity(cells=(5, 5, 3), sources_per_side=2), "tiny"
    monkeypatch.setattr(_command, "build", lambda *_, **__: tiny)
    Path("spectral.py").write_text(SPECTRAL)
    Path("rayleigh.py").write_text(RAYLEIGH)

    def command(words):
        try:
            status = _main(words.split())
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    return command


BENCH = "bench large --small --problems torsion --solvers lbfgsb --output out --variant"
PAPER = "paper --experiments resistivity --methods lbfgsb --output out --variant"


def test_bench_races_variants_and_counts_their_own_products(run):
    status, printed = run(f"{BENCH} spectral.py rayleigh.py --max-time 0.2")
    assert status == 0
    assert "SciPy L-BFGS-B / pnkhb, spectral" in printed
    spectral, rayleigh = (
        json.loads(Path(f"out/large-small/pnkhb-variant-{name}.json").read_text())["records"]
        for name in ("spectral", "rayleigh")
    )
    assert spectral["torsion"]["products"] == 0 < rayleigh["torsion"]["products"]
    assert "Performance profiles" in Path("out/large-small/report.html").read_text("utf-8")
    assert not any("variant" in name for name in SUITES["large"].solvers)


def test_paper_races_and_audits_variants_whose_parts_start_afresh(run, monkeypatch):
    monkeypatch.setattr(_command._report, "_experiment", lambda *_: None)
    monkeypatch.setattr(_experiments, "ITERATIONS", 2)
    status, printed = run(f"{PAPER} spectral.py rayleigh.py")
    assert status == 0, printed
    for name in "spectral", "rayleigh":
        record = json.loads(Path(f"out/resistivity-variant-{name}.json").read_text())
        assert record["audit"]["ok"]
        assert record["audit"]["same_point"]
    assert "Performance profiles" in Path("out/report.html").read_text("utf-8")


def test_a_profile_takes_the_cost_at_each_gap(monkeypatch):
    monkeypatch.setitem(_experiments.METHODS, "new", _experiments.Method("new", {}, "", variant=1))
    runs = {
        "lbfgsb": {"curves": {"fun": [2, 1.05, 1.005], "work": [0, 3, 7]}},
        "new": {"curves": {"fun": [2, 1.5, 1], "work": [0, 4, 8]}},
    }
    costs = _figures.profile_costs({"ct": runs}, "work")
    assert costs == {"L-BFGS-B": [3, 7, math.inf], "new": [8, 8, 8]}


@pytest.mark.parametrize("name", ["spectral", "rayleigh"])
def test_regress_records_a_variant_and_sees_it_change(run, name):
    Path("problem.py").write_text(PROBLEM.format(name))
    assert run("regress problem.py --update")[0] == 0
    status, printed = run("regress problem.py")
    assert status == 0
    assert "iteration 1 on" not in printed
    file = Path(f"{name}.py")
    file.write_text(file.read_text().replace("abs(", "1.25 * abs("))
    assert run("regress problem.py")[0] == 1


@pytest.mark.parametrize(
    ("command", "source", "status", "words"),
    [
        (BENCH, "settings = {}", 2, "must define options"),
        (BENCH, "options = 3", 2, "options must be a dict or a function"),
        (BENCH, "def options(problem): pass", 2, "options must return a dict"),
        (BENCH, "options = {'bounds': None}", 2, "the race sets bounds"),
        (BENCH, "\n1 / 0", 2, "line 2: ZeroDivisionError"),
        (BENCH, "options = {'curvature': lambda x, g: 1 / 0}", 1, "ZeroDivisionError"),
        (PAPER, "options = {'curvature': lambda x, g: 1 / 0}", 2, "line 1: ZeroDivisionError"),
        (PAPER, "options = {'rank': -1}", 2, "rank"),
        (f"{BENCH} wrong.py", "options = {}", 2, "two files are named wrong"),
        ("bench startup --variant", "options = {}", 2, "--variant is for the suites"),
    ],
)
def test_a_wrong_variant_is_explained(run, command, source, status, words):
    Path("wrong.py").write_text(source)
    found, printed = run(f"{command} wrong.py")
    assert (found, words in printed) == (status, True), printed
