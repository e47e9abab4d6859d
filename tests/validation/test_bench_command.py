import json
import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from validation.__main__ import _main
from validation._commands.bench import SUITES
from validation._commands.bench._solvers import SOLVERS
from validation._commands.bench._suite import Case
from validation._output import html
from validation.problems import Torsion

RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture
def bench(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(html, "_DPI", 20)

    def run(arguments, small=True):
        status = _main(
            ["bench", *arguments.split(), *["--small"] * small, "--output", str(tmp_path)]
        )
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
    command = "factor --problems svm --solvers lbfgsb --resume"
    assert "time cap" in bench(f"{command} --max-time 1e-9")[1]
    assert bench(f"{command} --max-time 1e-9")[2] == ""
    assert "solved" in bench(command)[2]


RATIO = r"[\d.,]+× +\|"


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("cutest --problems HS38 HS45 --solvers pnkhb lbfgsb", r"Solved +\| 2 of 2 +\| 2 of 2 "),
        ("no-gradient --problems HS45 --solvers pnkhb lbfgsb", r"Lowest f +\| 1 +\| 1 "),
        ("nist --problems Misra1a-1", r"Errors right to 3 digits +\| 1 +\| 1 +\| 1 +\| – "),
        ("evaluation --problems even-10 uneven-10", rf"\n\| 10 .*{RATIO}"),
        (
            "fits --problems peak-curve_fit decay-least_squares-jac",
            rf"jac \| 3 .*{RATIO}\n.* 4 .*{RATIO}",
        ),
        (
            "least-squares --problems dense-60 lines",
            rf"(?s)dense-60 [^\n]*{RATIO}.*lines .*{RATIO}",
        ),
        ("projection --problems deblurring", rf"e-(09|1\d)\) +\| {RATIO} {RATIO}"),
    ],
)
def test_each_suite_measures_and_reports(bench, arguments, expected):
    if arguments.startswith(("cutest", "no-gradient", "nist")):
        pytest.importorskip("optiprofiler")
    status, out, _ = bench(arguments)
    assert status == 0
    assert re.search(expected, out), out


def test_a_new_problem_and_a_new_peer_take_turns_and_a_later_run_is_marked(
    bench, tmp_path, monkeypatch
):
    suite = SUITES["factor"]
    turns = replace(suite.turns, rounds=2, seconds=1e9)
    solvers = {"pnkhb": SOLVERS["pnkhb"], "new": replace(SOLVERS["lbfgsb-50"], label="New")}
    problems = {"bar": Case(Torsion, {"side": 5})}
    monkeypatch.setitem(
        SUITES, "factor", replace(suite, problems=problems, solvers=solvers, turns=turns)
    )
    out = bench("factor", small=False)[1]
    assert "New / pnkhb" in out
    assert re.search(rf"\| bar +\| 25 .*{RATIO}", out)
    assert len(records(tmp_path / "factor" / "new.json")["bar"]["rounds"]) == 2
    assert "× †" in bench("factor --solvers new", small=False)[1]


def test_a_missing_peer_is_skipped_with_a_message(bench, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "piqp", None)
    status, out, _ = bench("sparse --problems smoother --solvers piqp pnkhb")
    assert status == 0
    assert "Skipped piqp: it needs piqp" in out
    assert not (tmp_path / "sparse-small" / "piqp.json").exists()
    status, _, error = bench("sparse --solvers piqp")
    assert status == 2
    assert "piqp cannot run" in error


def test_the_runs_of_a_peer_that_is_gone_are_reported(bench, tmp_path):
    folder = shutil.copytree(RELEASED / "bench" / "large-small", tmp_path / "large-small")
    (folder / "lbfgsb.json").rename(folder / "blmvm.json")
    assert "blmvm / pnkhb" in bench("large --redraw")[1]


def test_a_run_added_to_version_1_loses_none_of_the_peers_figures(bench, tmp_path):
    folder = tmp_path / "evaluation-small"
    shutil.copytree(RELEASED / "8cfb6d6" / "bench" / "evaluation", folder)
    before = records(folder / "pnkhb.json")
    assert bench("evaluation --problems even-2 --solvers pnkhb")[0] == 0
    after = records(folder / "lbfgsb.json")
    assert [run["overhead"] for run in after.values()] == [
        run["peer_overhead"] for run in before.values()
    ]


def test_every_stored_field_of_a_suite_that_is_gone_is_shown(bench, tmp_path):
    folder = shutil.copytree(RELEASED / "8cfb6d6/bench/bounds-small", tmp_path / "bounds-small")
    status, out, _ = bench("bounds --redraw")
    assert status == 0
    for problem, run in records(folder / "pnkhb.json").items():
        (row,) = (line for line in out.splitlines() if line.startswith(f"| {problem} "))
        assert [cell.strip() for cell in row.split("|")[2:-1]] == list(map(str, run.values()))


def test_the_help_lists_the_maintainers_commands_apart(capsys):
    with pytest.raises(SystemExit):
        _main(["--help"])
    users, maintainers = capsys.readouterr().out.split("commands for maintainers:")
    assert re.findall(r"^  (\w+)", maintainers, re.MULTILINE) == ["faults", "mutate", "clients"]
    assert "\n  audit " in users


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("large --problems torsoin", "did you mean torsion?"),
        ("large --solvers fides", "--solvers: this suite has no 'fides'"),
        ("large --max-time nan", "--max-time must be a positive"),
        ("large --redraw", "holds no results"),
        ("lagre", "there is no suite 'lagre'; choose from large"),
        ("bounds --redraw", "there is no suite 'bounds'"),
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
        ('{"format": "pnkhb-bench", "version": 3}', "newer"),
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
        ("pnkhb", "work", "many", "work must be a whole number"),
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
    released = RELEASED / "bench" / "large-small"
    path = shutil.copytree(released, tmp_path / released.name) / f"{file}.json"
    document = json.loads(path.read_text())
    document["records"]["torsion"][field] = value
    path.write_text(json.dumps(document))
    status, _, error = bench("large --redraw")
    assert (status, error.count("\n")) == (2, 1)
    assert message in error
