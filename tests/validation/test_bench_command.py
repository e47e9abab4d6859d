import json
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from validation.__main__ import _main
from validation._commands.bench import _tao
from validation._commands.bench._projection import harvest
from validation.problems import Deblurring


@pytest.fixture
def bench(tmp_path, capsys):
    def run(arguments):
        status = _main(["bench", *arguments.split(), "--small", "--output", str(tmp_path)])
        return status, *capsys.readouterr()

    return run


def records(path):
    return json.loads(path.read_text())["records"]


def test_one_solver_is_run_again_against_stored_peers(bench, tmp_path):
    folder = tmp_path / "large-small"
    bench("large --problems torsion --solvers lbfgsb")
    peer = (folder / "lbfgsb.json").read_bytes()
    status, out, progress = bench("large --problems Torsion --solvers pnkhb,lbfgsb --resume")
    assert status == 0
    assert "lbfgsb" not in progress
    assert (folder / "lbfgsb.json").read_bytes() == peer
    ours, theirs = (records(folder / f"{name}.json")["torsion"] for name in ("pnkhb", "lbfgsb"))
    assert max(ours["gap"], theirs["gap"]) <= 1e-6
    assert f"{theirs['work'] / ours['work']:#.3g}×" in out
    assert "Performance profiles" in (folder / "report.html").read_text(encoding="utf-8")


def test_a_capped_run_is_marked_and_resumed_only_with_more_time(bench):
    command = "precond --solvers lbfgsb --resume"
    assert "time cap" in bench(f"{command} --max-time 1e-9")[1]
    assert bench(f"{command} --max-time 1e-9")[2] == ""
    assert "solved" in bench(command)[2]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("cutest --problems HS38 HS45 --solvers pnkhb lbfgsb", r"\| pnkhb +\| 2 of 2 +\| 0 "),
        ("overhead --problems torsion", r"L-BFGS-B +\| [\d.]+ +\| 1\.00 "),
        ("evaluation --problems even-10 uneven-1e3", r"\| 1,000 .*\| – +\| \d+\.\d\d +\| – "),
        ("bounds --problems pairs", r"\(low, high\) pairs +\| 20,000 "),
        ("threads --problems even", r"\| even .*\| yes "),
        ("scaling --problems 1e4 3e4 --solvers pnkhb", r"(?s)solved.*solved.*10,000 to 30,000"),
        ("projection --problems deblurring", r"\| OSQP +\|.* \d+e[-+](09|1\d|00) +\|"),
    ],
)
def test_each_suite_measures_and_reports(bench, arguments, expected):
    if arguments.startswith("cutest"):
        pytest.importorskip("optiprofiler")
    status, out, _ = bench(arguments)
    assert status == 0
    assert re.search(expected, out), out


def test_a_missing_peer_is_skipped_with_a_message(bench, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "petsc4py", None)
    monkeypatch.setattr(_tao, "petsc", _tao.petsc.__wrapped__)
    status, out, _ = bench("large --problems torsion --solvers blmvm lbfgsb bncg")
    assert status == 0
    assert re.search("Skipped blmvm and bncg: .*install petsc4py", out)
    assert not (tmp_path / "large-small" / "blmvm.json").exists()
    status, _, error = bench("large --solvers bncg")
    assert status == 2
    assert "bncg cannot run" in error


@pytest.mark.skipif(not find_spec("petsc4py"), reason="needs petsc4py")
def test_tao_reaches_the_gap_and_obeys_its_settings(tmp_path):
    # PETSc starts its own MPI, which must stay out of the tests' process.
    solvers = ["blmvm", "blmvm-10", "bncg"]
    command = [sys.executable, "-m", "validation", "bench", "--small", "--problems", "nnls"]
    command += ["--output", tmp_path, "--solvers", "pnkhb", *solvers]
    ended = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
    assert "The better of BLMVM and BNCG" in ended.stdout
    runs = [records(tmp_path / "large-small" / f"{name}.json")["nnls"] for name in solvers]
    assert max(run["gap"] for run in runs) <= 1e-6
    assert len({run["fun"] for run in runs}) == 3


def test_ranks_take_the_same_steps_and_send_short_messages(bench, tmp_path):
    pytest.importorskip("mpi4py")
    assert bench("mpi --problems paper")[0] == 0
    folder = tmp_path / "mpi-small"
    one, two = (records(folder / f"{name}.json")["paper"] for name in ("1-rank", "2-ranks"))
    assert two["fun"] == pytest.approx(one["fun"], rel=1e-8)
    assert two["work"] < two["rounds"] <= two["reductions"]
    assert 8 * two["rank"] ** 2 <= two["largest"] <= 8 * 3 * two["rank"] ** 2


def test_a_tiled_projection_has_the_tiled_answer():
    case = harvest(Deblurring(side=16))
    expected = np.tile(case.solve("ipm").x, 3)
    np.testing.assert_allclose(case.tiled(3).solve("auto").x, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("large --problems torsoin", "did you mean torsion?"),
        ("large --solvers fides", "--solvers: this suite has no 'fides'"),
        ("large --max-time nan", "--max-time must be a positive"),
        ("large --redraw", "holds no results"),
    ],
)
def test_bad_flags_are_named(bench, arguments, message):
    status, _, error = bench(arguments)
    assert status == 2
    assert message in error


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": "pnkhb-bench", "vers', "truncated"),
        ('{"format": "other", "version": 1}', "not a pnkhb-bench file"),
        ('{"format": "pnkhb-bench", "version": 2}', "newer"),
        ('{"format": "pnkhb-bench", "version": 1, "records": {"ct": {}}}', "damaged"),
    ],
)
def test_a_bad_results_file_is_refused_and_kept(bench, tmp_path, text, message):
    path = tmp_path / "large-small" / "lbfgsb.json"
    path.parent.mkdir()
    path.write_text(text)
    status, _, error = bench("large")
    assert (status, path.read_text()) == (2, text)
    assert message in error


@pytest.mark.parametrize(
    ("file", "field", "value", "message"),
    [
        ("pnkhb", "time", None, "time must be a number, not null"),
        ("pnkhb", "work", "many", "work must be a number"),
        ("pnkhb", "outcome", "", "outcome is empty"),
        ("pnkhb", "date", [], "date must be text"),
        ("pnkhb", "trace", {}, "trace lacks work, time, gap"),
        ("pnkhb", "trace", {"work": [1], "time": [], "gap": [1]}, "damaged"),
        ("lbfgsb", "n", 0, "damaged"),
        ("reference", "runs", [], "runs is empty"),
        ("reference", "optimum", None, "optimum must be a number"),
    ],
)
def test_redrawing_a_damaged_field_gives_one_line(bench, tmp_path, file, field, value, message):
    released = Path(__file__).parents[1] / "released" / "bench" / "large-small"
    path = shutil.copytree(released, tmp_path / released.name) / f"{file}.json"
    document = json.loads(path.read_text())
    document["records"]["torsion"][field] = value
    path.write_text(json.dumps(document))
    status, _, error = bench("large --redraw")
    assert (status, error.count("\n")) == (2, 1)
    assert message in error
