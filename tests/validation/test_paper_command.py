import copy
import shutil

import numpy as np
import pytest

from validation.__main__ import _main
from validation._commands.paper import _claims, _command, _experiments, _measure, _results
from validation._commands.paper._tape import Tape
from validation._output import html
from validation.problems import Multinomial, Resistivity, SpectralCT

TINY = {
    "resistivity": lambda: Resistivity(cells=(5, 5, 3), sources_per_side=2),
    "multinomial": lambda: Multinomial(features=10, train=100, held_out=50),
    "ct": lambda: SpectralCT(pixels=6, angles=8),
}


@pytest.fixture(scope="module", autouse=True)
def tiny_problems():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_command, "build", lambda name, **_: (TINY[name](), "<b>tiny</b>"))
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
    for method, gain in zip(_claims._FIVE, (1, 0.5, *gains), strict=True):
        runs[method]["curves"]["fun"] = [9, 9, 1 / gain, 0]
    claim = _claims.claims("ct", runs)[0]
    assert claim == ("Gain in f at step 2", "60", ", ".join(map(str, gains)), verdict)


def test_the_tape_reuses_an_answer_only_for_the_same_question():
    problem = TINY["multinomial"]()
    tape, x, v = Tape(problem), problem.x0, np.arange(problem.x0.size, dtype=float)
    product = tape.hessp(x, v).copy()
    tape.rewind()
    problem._features *= 2
    tape.hessp(x, v)[:] = 0
    np.testing.assert_array_equal(tape.hessp(x, v), product)
    np.testing.assert_allclose(tape.hessp(x, 2 * v), 8 * product)
