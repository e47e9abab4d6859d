"""`python -m validation regress` notices real changes, ignores rounding and refuses bad files."""

import copy
import json
import math
from dataclasses import replace

import numpy as np
import pytest

from validation.__main__ import _main
from validation._commands import regress
from validation._commands.regress import baseline
from validation._commands.regress.comparison import EARLY, compare
from validation._commands.regress.suite import SUITE, Solve

QUICK = "paper, augmented index"


@pytest.fixture
def command(tmp_path, monkeypatch):
    """The command on a suite of one run, with a fresh baseline at `command.path`."""
    monkeypatch.setattr(regress, "SUITE", {QUICK: SUITE[QUICK]})

    def run(*flags):
        return _main(["regress", "--baseline", str(run.path), *flags])

    run.path = tmp_path / "new folder" / "baseline.json"
    assert run("--update") == 0
    return run


@pytest.fixture(scope="module")
def packaged():
    return baseline.read(baseline.PACKAGED)


@pytest.fixture(scope="module")
def record():
    return SUITE["gradients only, bearing"].measure()


def test_the_solver_matches_the_packaged_baseline(capsys):
    assert _main(["regress"]) == 0, capsys.readouterr().out
    assert f"0 of {len(SUITE)} runs moved" in capsys.readouterr().out


@pytest.mark.parametrize("name", [name for name in SUITE if isinstance(SUITE[name], Solve)])
def test_rounding_moves_nothing_and_every_run_takes_steps(name, packaged):
    case, rng = SUITE[name], np.random.default_rng(0)

    def jittered(function):
        def call(*arguments):
            value = function(*arguments)
            return value * (1 + 4 * np.finfo(float).eps * rng.uniform(-1, 1, np.shape(value)))

        return call

    def noisy():
        problem = case.problem()
        for function in ("fun", "jac", "hessp"):
            setattr(problem, function, jittered(getattr(problem, function)))
        return problem

    clean = case.measure()
    assert clean["status"] == ("MAXITER" if "maxiter" in case.options else "CONVERGED")
    assert clean["counts"]["nit"] >= 2
    assert compare(packaged[name], replace(case, problem=noisy).measure()) == []


@pytest.mark.parametrize(
    ("name", "option"),
    [
        (QUICK, {"shift": 1.1e-3}),
        (QUICK, {"rank": 7}),
        (QUICK, {"projection": "dual"}),
        (QUICK, {"projection": "euclidean"}),
        ("paper, boundary index", {"active_set": "augmented"}),
        ("default, least squares", {"gtol": 1e-4}),
        ("gradients only, bearing", {"rank": 5}),
    ],
)
def test_a_changed_option_is_caught(name, option):
    case = SUITE[name]
    assert compare(case.measure(), replace(case, options=case.options | option).measure())


@pytest.mark.parametrize(
    ("name", "constant", "value"),
    [
        ("projection, ipm", "pnkhb._projection.interior.CENTRING", 0.1001),
        ("projection, ipm", "pnkhb._projection.interior._TO_BOUNDARY", 0.994),
        ("gradients only, deblurring", "validation.problems._deblurring._NOISE", 0.010001),
    ],
)
def test_a_changed_constant_is_caught(name, constant, value, monkeypatch):
    before = SUITE[name].measure()
    monkeypatch.setattr(constant, value)
    assert compare(before, SUITE[name].measure())


@pytest.mark.parametrize(
    ("key", "iteration", "factor", "caught"),
    [
        ("fun", EARLY, 1 + 1e-8, True),
        ("fun", EARLY + 1, 1 + 1e-8, False),
        ("fun", EARLY + 1, 1 + 1e-4, True),
        ("fun", 1, math.nan, True),
        ("optimality", 1, math.inf, True),
        ("nfev", EARLY, 1.1, True),
    ],
)
def test_early_iterations_are_compared_more_tightly(record, key, iteration, factor, caught):
    changed = copy.deepcopy(record)
    changed["history"][key][iteration] *= factor
    assert bool(compare(record, changed)) == bool(compare(changed, record)) == caught


@pytest.mark.parametrize(("total", "caught"), [(112, False), (113, True), (88, False), (87, True)])
def test_totals_have_the_stated_slack(record, total, caught):
    stored, found = (record | {"counts": {"nfev": count}} for count in (100, total))
    assert bool(compare(stored, found)) == caught


def test_a_change_is_reported_until_the_baseline_is_updated(command, capsys):
    before = command.path.read_bytes()
    assert command() == 0
    case = SUITE[QUICK]
    regress.SUITE[QUICK] = replace(case, options=case.options | {"rank": 7})
    assert command() == 1
    assert "nhev, first at iteration 1: 6 → 7 (+1, +17%; allowed ±0)" in capsys.readouterr().out
    assert command.path.read_bytes() == before
    assert command("--update") == 0
    assert command() == 0


def test_a_renamed_run_is_reported(command, capsys):
    command.path.write_text(command.path.read_text().replace(QUICK, "old name"))
    capsys.readouterr()
    assert command() == 1
    printed = capsys.readouterr().out
    assert "not in the baseline" in printed
    assert "'old name' is in the baseline, but not in the suite" in printed


def edited(**fields):
    return lambda text: json.dumps(json.loads(text) | fields)


@pytest.mark.parametrize("flags", [(), ("--update",)])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (edited(format="something else"), "its format is 'something else'"),
        (edited(version=3), "newer"),
        (edited(runs=[]), "damaged"),
        (edited(runs={QUICK: None}), "malformed"),
        (lambda text: text.replace('"nit": 8', '"nit": "8"'), "malformed"),
        (lambda text: text.replace('"nit": 8', '"nit": ' + "9" * 400), "malformed"),
    ],
)
def test_a_bad_baseline_is_refused_and_kept(command, capsys, damage, message, flags):
    command.path.write_text(text := damage(command.path.read_text()))
    assert command(*flags) == 2
    assert message in capsys.readouterr().err
    assert command.path.read_text() == text


def test_a_missing_baseline_is_an_error(tmp_path, capsys):
    assert _main(["regress", "--baseline", str(tmp_path / "none.json")]) == 2
    assert "cannot read" in capsys.readouterr().err


def test_a_baseline_saved_on_windows_reads_the_same(command):
    command.path.write_text(command.path.read_text(), encoding="utf-8-sig", newline="\r\n")
    assert list(baseline.read(command.path)) == [QUICK]
    assert command() == 0
