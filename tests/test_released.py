"""Every file that a release stored opens whole."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

import pnkhb
from validation.__main__ import _main
from validation._commands import clients, regress
from validation._commands.regress import baseline
from validation._output import store


@pytest.fixture
def released(tmp_path, monkeypatch):
    copy = shutil.copytree(Path(__file__).with_name("released"), tmp_path / "released")
    monkeypatch.chdir(copy)
    return copy


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*.json")}


RESULTS = {"result.pickle": 8, "b3eb820/result.pickle": 8, "b3eb820/hessian-result.pickle": 4}
CALL = {"jac": rosen_der, "bounds": [(-2, 0.9)] * 12}


@pytest.mark.parametrize(("file", "nit"), RESULTS.items())
def test_a_pickled_result_is_whole(released, file, nit):
    result = pickle.loads(Path(file).read_bytes())
    assert (result.nit, result.status, len(result.history)) == (nit, pnkhb.Status.MAXITER, nit + 1)
    assert result.fun == pytest.approx(rosen(result.x))
    assert np.isfinite(result.hess_inv.todense()).all()


def test_a_pickled_result_opens_in_a_program_that_has_not_imported_the_solver(released):
    code = "import pickle; print(pickle.load(open('result.pickle', 'rb')).hess_inv.T.shape)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.stdout == "(12, 12)\n", done.stderr


@pytest.mark.parametrize("file", [*RESULTS, "b3eb820/checkpoint.pickle"])
def test_a_pickled_result_resumes_with_its_curvature(released, file):
    result, steps = pickle.loads(Path(file).read_bytes()), []
    resumed = pnkhb.minimize(rosen, result.x, **CALL, resume=result, observer=steps.append)
    assert steps[0].pairs == len(result.state["steps"]) > 0
    assert resumed.success
    assert resumed.fun == pytest.approx(pnkhb.minimize(rosen, np.zeros(12), **CALL).fun)


def test_a_pickled_result_resumes_in_the_hessian(released):
    result = pickle.loads(Path("b3eb820/hessian-result.pickle").read_bytes())
    matrix = {"hess": rosen_hess, "curvature": "hessian"}
    resumed = pnkhb.minimize(rosen, result.x, **CALL, **matrix, resume=result)
    assert resumed.success
    assert resumed.fun == pytest.approx(pnkhb.minimize(rosen, np.zeros(12), **CALL).fun)


@pytest.mark.parametrize(
    ("file", "words"),
    [
        ("projection.npz", "n=20, rank=3"),
        ("b3eb820/matrix-projection.npz", "n=12, with 34 entries"),
    ],
)
def test_a_saved_projection_is_replayed(released, capsys, file, words):
    assert _main(["replay", file]) == 0
    assert words in capsys.readouterr().out


@pytest.mark.parametrize(
    ("file", "problems", "run"),
    [("baseline.json", [], "paper, augmented index"), ("own-baseline.json", ["fit.py"], "fit.py")],
)
def test_a_baseline_of_version_2_is_compared(released, capsys, monkeypatch, file, problems, run):
    monkeypatch.chdir("b3eb820")
    before, runs = contents("."), json.loads(Path(file).read_text())["runs"]
    if not problems:
        assert baseline.read(Path(file)).keys() == runs.keys() <= regress.SUITE.keys()
        monkeypatch.setattr(regress, "SUITE", {run: regress.SUITE[run]})
    assert _main(["regress", *problems, "--baseline", file]) in (0, 1)
    assert f"  {run}  nit" in capsys.readouterr().out
    assert contents(".") == before


def test_stored_mutants_are_reported(released, capsys):
    before = contents("b3eb820")
    assert _main(["mutate", "--report", "--output", "b3eb820/mutants.json"]) == 0
    printed = capsys.readouterr().out
    assert "3 mutants" in printed
    assert "The audit caught 2 of 2" in printed
    assert contents("b3eb820") == before


def test_the_stored_tests_of_a_client_are_reused(released, capsys, monkeypatch):
    """The stored side of pnkhb stands in for a new run, and the stored versions for our own."""
    stored = store.read("b3eb820/clients/scipy-quick-pnkhb.json", "pnkhb-clients", 1)
    asked = []

    def run_tests(library, solver, *, tests, **_):
        asked.append((solver, len(tests)))
        return {name: stored[name] for name in stored.keys() - {"format", "version", "setting"}}

    monkeypatch.setattr(clients, "run_tests", run_tests)
    monkeypatch.setattr(clients, "versions", lambda library: stored["setting"]["versions"])
    _main(["clients", "scipy", "--quick", "--reuse", "--output", "b3eb820/clients"])
    assert asked == [("pnkhb", len(stored["tests"]))]
    assert "test_l_bfgs_b" in capsys.readouterr().out


def test_a_baseline_of_version_1_is_compared_and_can_be_updated(released, capsys, monkeypatch):
    runs = json.loads(Path("baseline.json").read_text())["runs"]
    assert baseline.read(Path("baseline.json")).keys() == runs.keys()
    assert _main(["regress", "--baseline", "baseline.json"]) in (0, 1)
    printed = capsys.readouterr().out
    # The paper's iterates are fixed, while the default's may improve.
    assert "same   paper, augmented index" in printed
    assert all(f"  {name}  " in printed for name in runs)
    assert "not in the" not in printed

    kept = "paper, augmented index"
    monkeypatch.setattr(regress, "SUITE", {kept: regress.SUITE[kept]})
    assert _main(["regress", "--baseline", "baseline.json", "--update"]) == 0
    assert "rounding" in baseline.read(Path("baseline.json"))[kept]


@pytest.mark.parametrize(
    ("command", "folder", "words"),
    [
        (["paper"], "paper", ["PNKH-B", "PNCG"]),
        (["paper"], "b3eb820/paper", ["PNKH-B", "PNCG"]),
        (["bench", "large", "--small"], "bench", ["pnkhb", "L-BFGS-B"]),
    ],
)
def test_stored_results_are_redrawn_and_left_as_they_are(released, capsys, command, folder, words):
    before = contents(folder)
    assert _main([*command, "--redraw", "--output", folder]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in words)
    assert "data:image/png" in next(Path(folder).rglob("*.html")).read_text(encoding="utf-8")
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("suite", "row"),
    [
        ("evaluation", "| even-2 | 2 | 53.2 | 23.6 |"),
        ("startup", "| default-cached | – | 1.13 (0.336) | 0.442 (0.00253) |"),
    ],
)
def test_a_record_that_held_both_solvers_shows_both(released, capsys, suite, row):
    before = contents("8cfb6d6")
    assert _main(["bench", suite, "--redraw", "--output", "8cfb6d6/bench"]) == 0
    assert row in " ".join(capsys.readouterr().out.split())
    assert contents("8cfb6d6") == before


@pytest.mark.parametrize(
    "name",
    [
        *("pnkhb Status", "pnkhb._metric LowRankMetric", "pnkhb._metric Spectrum"),
        *("pnkhb._records Step", "oracles._report Report", "oracles._finding Finding"),
        *("oracles._case Case", "oracles._referees Reference"),
    ],
)
def test_a_class_is_where_a_pickle_of_the_release_looks_for_it(name):
    module, kind = name.split()
    assert pickle.loads(f"c{module}\n{kind}\n.".encode()).__name__ == kind
