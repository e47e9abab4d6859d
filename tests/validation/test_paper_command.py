import copy
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import pnkhb
from validation.__main__ import _main
from validation._commands.paper import (
    _claims,
    _command,
    _experiments,
    _figures,
    _measure,
    _results,
    _sweep,
)
from validation._commands.paper._tape import Tape
from validation._output import html
from validation._output.errors import UsageError
from validation.problems import Multinomial, Resistivity, SpectralCT

TINY = {
    "resistivity": lambda **more: Resistivity(cells=(5, 5, 3), sources_per_side=2, **more),
    "multinomial": lambda **more: Multinomial(features=10, train=100, held_out=50, **more),
    "ct": lambda **more: SpectralCT(pixels=6, angles=8, **more),
}
RELEASED = Path(__file__).parents[1] / "released" / "paper"


def build(name, *, full, data, **more):
    return TINY[name](**more), "<b>tiny</b>"


@pytest.fixture(scope="module", autouse=True)
def tiny_problems():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_command, "build", build)
        for name in "resistivity", "ct":
            patch.setitem(_sweep.VARIANTS, name, _sweep.VARIANTS[name][-4:])
        patch.setattr(html, "_DPI", 20)
        patch.setattr(_experiments, "ITERATIONS", 3)
        patch.setattr(_measure, "ITERATIONS", 3)
        yield


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    assert _main(["paper", "--output", str(folder)]) == 0
    return folder


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(_command._report, "_experiment", lambda *args: None)


def test_every_method_descends_on_every_experiment_and_passes_its_audit(finished):
    results = _results.load(finished)
    assert list(results) == list(TINY)
    for name, runs in results.items():
        assert list(runs) == list(_experiments.METHODS)
        for method, record in runs.items():
            fun, work = record["curves"]["fun"], record["curves"]["work"]
            assert fun[-1] < fun[0]
            if _experiments.METHODS[method].published:
                assert len(fun) <= 4
            else:
                assert work[-2] < _experiments.EXPERIMENTS[name].budget
            if method != "lbfgsb":
                assert record["audit"]["ok"]
                assert record["audit"]["same_point"]
    page = (finished / "report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 11
    assert page.count("The paper&#x27;s claims") == 3
    assert "&lt;b&gt;tiny" in page


def test_an_interrupted_run_loses_only_the_method_in_progress(tmp_path, monkeypatch, undrawn):
    started = []

    def measure(problem, experiment, method, *rest, real=_command.measure):
        started.append(method.title)
        if len(started) == 2:
            raise KeyboardInterrupt
        return real(problem, experiment, method, *rest)

    monkeypatch.setattr(_command, "measure", measure)
    flags = ["--experiments", "multinomial", "--methods", "lbfgsb", "tuned"]
    flags = ["paper", *flags, "--output", str(tmp_path), "--resume"]
    assert _main([*flags, "--no-audit"]) == 130
    assert [path.name for path in tmp_path.iterdir()] == ["multinomial-lbfgsb.json"]
    assert _main([*flags, "--no-audit"]) == 0
    assert started == ["L-BFGS-B", "tuned PNKH-B", "tuned PNKH-B"]
    # A run with no audit is not done once an audit is wanted.
    assert _main(flags) == _main(flags) == 0
    assert len(started) == 4


def test_a_redrawn_report_runs_nothing_and_keeps_a_failure(finished, tmp_path, monkeypatch, capsys):
    record = _results.load(finished)["multinomial"]["pnkhb"]
    record["audit"] |= {"ok": False, "verdict": "FAIL: one", "text": "step 3 <kkt>"}
    _results.save(tmp_path, "multinomial", "pnkhb", record)
    monkeypatch.setattr(_command, "build", None)
    assert _main(["paper", "--redraw", "--output", str(tmp_path)]) == 1
    assert "FAIL: 0 of 1" in capsys.readouterr().out
    assert "step 3 &lt;kkt&gt;" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_what_can_be_refused_is_refused_before_any_run(finished, tmp_path, monkeypatch, capsys):
    def refusal(*flags):
        assert _main(["paper", "--output", str(tmp_path), *flags]) == 2
        return capsys.readouterr().err

    monkeypatch.setattr(_command, "build", None)
    assert "no saved runs" in refusal("--redraw")
    assert "lacks train-images" in refusal("--data", str(tmp_path))
    shutil.copy(finished / "ct-pnkhb.json", tmp_path)
    assert "another --full or --data" in refusal("--full")
    (tmp_path / "ct-pnkhb.json").write_text('{"format": "pnkhb-paper-run", "ver')
    assert "ct-pnkhb.json is truncated" in refusal("--resume")


@pytest.mark.parametrize(
    ("gains", "verdict"), [((60, 31, 900), "yes"), ((60, 29, 60), "partly"), ((2, 2, 2), "no")]
)
def test_a_claim_follows_the_figures(finished, gains, verdict):
    runs = copy.deepcopy(_results.load(finished)["ct"])
    for method, gain in zip(_experiments.FIVE, (1, 0.5, *gains), strict=True):
        runs[method]["curves"]["fun"] = [9, 1 / gain, 0, 0]
    claim = _claims.claims("ct", runs)[0]
    assert claim[:4] == ("Gain in f after step 1", "60", ", ".join(map(str, gains)), verdict)


def test_the_regression_runs_with_the_authors_constants_and_with_equal_ones(
    tmp_path, monkeypatch, undrawn
):
    calls = []

    def minimize(real=pnkhb.minimize, **arguments):
        calls.append((arguments["projection"], arguments["armijo"], arguments["x0"][0]))
        return real(**arguments)

    monkeypatch.setattr(pnkhb, "minimize", minimize)
    monkeypatch.setattr(_measure, "_rehearse", lambda arguments: None)
    flags = ["--experiments", "multinomial", "--no-audit", "--methods", *_experiments.FIVE]
    assert _main(["paper", "--output", str(tmp_path), *flags]) == 0
    one_seed = 2 * [("euclidean", 0.1)] + 3 * [("ipm", 1e-12)] + 2 * [("euclidean", 1e-12)]
    assert [call[:2] for call in calls] == 3 * one_seed
    starts = [call[2] for call in calls]
    assert len(set(starts)) == 3
    assert starts == [start for start in dict.fromkeys(starts) for _ in one_seed]


@pytest.mark.parametrize("name", ["resistivity", "ct"])
def test_the_sweep_repeats_the_main_runs_where_it_varies_nothing(finished, name):
    runs = _results.load(finished)[name]
    swept = _sweep.complete(name, _results.load_sweep(finished, name)[1], runs)
    assert list(swept) == _sweep.VARIANTS[name]
    same = [each for variant, each in swept.items() if variant.start in (-2.8, 0.5)]
    for method in _experiments.FIVE:
        main = _results.outcome(runs[method])
        assert same[0][method].fun == pytest.approx(main.fun[:3], rel=1e-9)
        assert same[0][method].error == pytest.approx(main.error, abs=1e-5)
    assert len({outcomes["pnkhb"].fun[1] for outcomes in swept.values()}) >= 3


def test_a_regression_claim_must_hold_on_every_seed(finished):
    runs = _results.load(finished)["multinomial"]
    sweep = _results.load_sweep(finished, "multinomial")[1]

    def claim(last_seed):
        for method in _experiments.FIVE:
            clips = method in _experiments.PNCG
            runs[method]["curves"]["fun"] = [9, 2 if clips else 1]
            for label, outcomes in sweep.items():
                if method in outcomes:
                    pncg = 0.5 if "equal" in label else last_seed if label == "seed 2" else 3
                    outcomes[method] = outcomes[method]._replace(fun=[9, pncg if clips else 1])
        return _claims.claims("multinomial", runs, _sweep.complete("multinomial", sweep, runs))[0]

    assert claim(4)[2:] == ("2, 2, 2", "yes", "2 to 4", "0.5 to 0.5")
    assert claim(0.9)[2:] == ("2, 2, 2", "partly", "0.9 to 3", "0.5 to 0.5")


def test_a_resumed_sweep_runs_only_what_is_missing(finished, tmp_path, monkeypatch, undrawn):
    for path in finished.glob("ct-*"):
        shutil.copy(path, tmp_path)
    context, whole = _results.load_sweep(tmp_path, "ct")
    part = copy.deepcopy(whole)
    del part["the authors' Armijo"]["pnkhb"]
    _results.save_sweep(tmp_path, "ct", context, part)
    solves = []
    monkeypatch.setattr(
        pnkhb, "minimize", lambda real=pnkhb.minimize, **given: solves.append(1) or real(**given)
    )
    flags = ["paper", "--experiments", "ct", "--resume", "--output", str(tmp_path)]
    assert _main([*flags, "--no-sweep"]) == 0
    assert not solves
    assert _main(flags) == 0
    assert len(solves) == 1
    assert _results.load_sweep(tmp_path, "ct")[1] == whole


def test_the_releases_runs_redraw_with_their_own_early_step(tmp_path, capsys):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    assert _main(["paper", "--redraw", "--output", str(tmp_path)]) == 0
    stored = json.loads((RELEASED / "ct-pnkhb.json").read_bytes())
    assert f"{stored['curves']['fun'][-1]:.6e}" in capsys.readouterr().out
    assert "After step 2." in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_folder_of_version_1_is_not_added_to(finished, tmp_path, capsys):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert _main(["paper", "--output", str(tmp_path)]) == 2
    assert "ct runs of version 1" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    shutil.copy(finished / "ct-tuned.json", tmp_path)
    assert _main(["paper", "--redraw", "--output", str(tmp_path)]) == 2
    assert "mixes ct runs" in capsys.readouterr().err


def test_the_overview_has_every_run(finished):
    results = _results.load(finished)
    for axes, runs in zip(_figures.overview(results).axes, results.values(), strict=True):
        ends = [
            record["curves"]["fun"][-1] / record["curves"]["fun"][0] for record in runs.values()
        ]
        assert [line.get_ydata()[-1] for line in axes.lines] == ends


def fields(record, *path):
    for key, value in record.items():
        yield (*path, key)
        if isinstance(value, dict) and key not in ("referees", "variants"):
            yield from fields(value, *path, key)


@pytest.mark.parametrize("name", ["ct-pnkhb", "multinomial-pnkhb", "ct-sweep"])
def test_a_null_or_empty_field_is_named(finished, tmp_path, name):
    shutil.copy(finished / "ct-lbfgsb.json", tmp_path)
    text = (finished / f"{name}.json").read_text()
    # A run need not have these, and nothing draws the last two.
    optional = {("audit",), ("peak_bytes",), ("setup", "images"), ("curves", "seconds")}
    optional |= {("loading_seconds",)}
    optional |= {("accuracy",) if name.startswith("ct") else ("images",), ("format",)}
    for *parents, key in set(fields(json.loads(text))) - optional:
        for damage in None, []:
            part = record = json.loads(text)
            for parent in parents:
                part = part[parent]
            part[key] = damage
            (tmp_path / f"{name}.json").write_text(json.dumps(record))
            with pytest.raises(UsageError, match=f"{name}.json is damaged: .*{key}"):
                _results.load(tmp_path), _results.load_sweep(tmp_path, "ct")


def test_curves_that_do_not_fit_each_other_get_a_message(finished, tmp_path, capsys):
    record = _results.load(finished)["ct"]["pnkhb"]
    record["curves"]["work"].pop()
    _results.save(tmp_path, "ct", "pnkhb", record)
    assert _main(["paper", "--redraw", "--output", str(tmp_path)]) == 2
    assert "a stored file is damaged" in capsys.readouterr().err


def test_the_tape_reuses_an_answer_only_for_the_same_question():
    problem = TINY["multinomial"]()
    tape, x, v = Tape(problem), problem.x0, np.arange(problem.x0.size, dtype=float)
    product = tape.hessp(x, v).copy()
    tape.rewind()
    problem._features *= 2
    tape.hessp(x, v)[:] = 0
    np.testing.assert_array_equal(tape.hessp(x, v), product)
    np.testing.assert_allclose(tape.hessp(x, 2 * v), 8 * product)
