"""Every file that the first release stored opens whole."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import pnkhb
from validation.__main__ import _main
from validation._commands import regress
from validation._commands.regress import baseline


@pytest.fixture
def released(tmp_path, monkeypatch):
    copy = shutil.copytree(Path(__file__).with_name("released"), tmp_path / "released")
    monkeypatch.chdir(copy)
    return copy


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*.json")}


def test_a_pickled_result_resumes_with_its_curvature(released):
    result = pickle.loads(Path("result.pickle").read_bytes())
    assert (result.nit, result.status, len(result.history)) == (8, pnkhb.Status.MAXITER, 9)
    assert result.fun == pytest.approx(rosen(result.x))
    assert np.isfinite(result.hess_inv.todense()).all()
    steps = []
    call = {"jac": rosen_der, "bounds": [(-2, 0.9)] * 12}
    resumed = pnkhb.minimize(rosen, result.x, **call, resume=result, observer=steps.append)
    assert steps[0].pairs == len(result.state["steps"]) > 0
    assert resumed.success
    assert resumed.fun == pytest.approx(pnkhb.minimize(rosen, np.zeros(12), **call).fun)


def test_a_saved_projection_is_replayed(released, capsys):
    assert _main(["replay", "projection.npz"]) == 0
    assert "n=20, rank=3" in capsys.readouterr().out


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
