"""`python -m validation clients`: a quick subset of the libraries' tests, and the verdict."""

import json

import pytest

from validation.__main__ import _main
from validation._commands import clients
from validation._commands.clients.report import compare
from validation._commands.clients.suites import SUITES

PINS_ITERATES = "scipy/optimize/tests/test_optimize.py::TestOptimizeSimple::test_l_bfgs_b"


@pytest.mark.parametrize("library", SUITES)
def test_a_librarys_own_tests_pass_with_our_solver(library, tmp_path):
    pytest.importorskip(SUITES[library].package)
    assert _main(["clients", library, "--quick", "--output", str(tmp_path)]) in (0, 1)
    theirs, ours = (
        json.loads((tmp_path / f"{library}-quick-{solver}.json").read_text(encoding="utf-8"))
        for solver in ("lbfgsb", "pnkhb")
    )
    found = compare(theirs, ours)
    assert len(found.passed) >= 5
    assert found.lost.keys() <= {PINS_ITERATES}
    assert {call["solver"] for call in theirs["calls"]} == {"lbfgsb"}
    assert {call["solver"] for call in ours["calls"]} == {"pnkhb"}
    # A global optimiser's later starts depend on its earlier answers, so not every call pairs.
    assert len(found.pairs) >= 3


def call(problem, **changes):
    usual = {"test": "t", "gradient": True, "ftol": 1e-9, "fun": 1.0, "nfev": 10, "status": 0}
    return usual | {"problem": problem, "seconds": 1.0} | changes


@pytest.fixture
def canned(monkeypatch, tmp_path):
    """Runs the command on given records, and notes which sides it asked for."""

    def command(records, *flags):
        def run_tests(library, solver, **_):
            command.asked.append(solver)
            return records[solver]

        monkeypatch.setattr(clients, "run_tests", run_tests)
        return _main(["clients", "scipy", "--output", str(tmp_path), *flags])

    command.asked = []
    return command


def records(outcome="passed"):
    theirs = {"a": "passed", "b": "passed", "c": "failed: anyway"}
    ours = {"a": "passed", "c": "failed: anyway"} | ({"b": outcome} if outcome else {})
    our_calls = [
        call("q", nfev=5, seconds=4.0, fun=1 + 1e-10, gradient=False),
        call("p", nfev=20, fun=float("nan"), status=2),
        call("unpaired", nfev=999),
    ]
    return {
        "lbfgsb": {"tests": theirs, "calls": [call("p"), call("q", gradient=False), call("p")]},
        "pnkhb": {"tests": ours, "calls": our_calls},
    }


@pytest.mark.parametrize("outcome", ["failed: x differs", "skipped", None])
def test_a_lost_test_is_named_and_fails_the_command(canned, capsys, outcome):
    assert canned(records(outcome)) == 1
    printed = capsys.readouterr().out
    assert f"LOST b\n     {outcome or 'did not run'}" in printed
    assert "LOST c" not in printed


def test_only_calls_on_the_same_problem_are_compared(canned, capsys):
    assert canned(records()) == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("| scipy"))
    cells = [cell.strip() for cell in row.split("|")[2:-1]]
    assert cells == ["2", "0", "2", "2.00", "2.00", "0.50", "1 : 0", "1 : 0"]


def test_a_stored_side_is_reused_only_on_request_and_for_the_same_tests(canned):
    for flags in (["--reuse"], ["--reuse"], [], ["--reuse", "-k", "other"]):
        canned(records(), *flags)
    both = ["lbfgsb", "pnkhb"]
    assert canned.asked == [*both, "pnkhb", *both, *both]


def test_a_run_without_tests_is_no_pass(canned, capsys):
    assert canned({side: {"tests": {}, "calls": []} for side in ("lbfgsb", "pnkhb")}) == 2
    assert _main(["clients", "skipy"]) == 2
    assert "unknown library 'skipy'" in capsys.readouterr().err
